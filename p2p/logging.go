package p2p

import (
	"fmt"
	stdlog "log"
	"log/slog"
	"os"
	"strings"

	logging "github.com/ipfs/go-log/v2"
	"github.com/libp2p/go-libp2p/gologshim"
)

var log = logging.Logger("walrus/p2p")

// libraryLogger returns a slog logger that writes to the go-log logger of that name.
func libraryLogger(name string) *slog.Logger {
	return slog.New(logging.SlogHandler()).With("logger", name)
}

// SetupLogging puts all logging of the process, that of libp2p and of the
// standard log package included, under go-log. Call it before [New].
//
// By default the "walrus/" loggers show warnings and libraries show errors.
// GOLOG_LOG_LEVEL is applied over that, and level over both. Each is a
// comma-separated list of LEVEL and NAME=LEVEL, where NAME may end in "*" and
// wins over a bare LEVEL: "debug", "walrus/*=info", "walrus/node=debug,info".
func SetupLogging(level string) error {
	given, err := parseLogLevels(level)
	if err != nil {
		return err
	}
	fromEnv, _ := parseLogLevels(os.Getenv("GOLOG_LOG_LEVEL")) // go-log has already reported any invalid part
	rules := append([]logRule{{"*", "error"}, {"walrus/*", "warn"}}, append(fromEnv, given...)...)

	gologshim.SetDefaultHandler(logging.SlogHandler())
	stdlog.SetFlags(0)
	stdlog.SetOutput(stdLogWriter{logging.Logger("stdlog")})
	for _, rule := range rules {
		if err := rule.apply(); err != nil {
			return err
		}
	}
	return nil
}

type logRule struct{ name, level string }

func (r logRule) apply() error {
	prefix, wild := strings.CutSuffix(r.name, "*")
	if !wild || prefix == "" {
		return logging.SetLogLevel(r.name, r.level)
	}
	for _, name := range logging.GetSubsystems() {
		if strings.HasPrefix(name, prefix) {
			if err := logging.SetLogLevel(name, r.level); err != nil {
				return err
			}
		}
	}
	return nil
}

// parseLogLevels returns the valid rules of spec, general ones first, and an
// error if any was invalid.
func parseLogLevels(spec string) (rules []logRule, err error) {
	var named []logRule
	for part := range strings.SplitSeq(spec, ",") {
		name, level, isNamed := strings.Cut(part, "=")
		if !isNamed {
			name, level = "*", part
		}
		rule := logRule{strings.TrimSpace(name), strings.ToLower(strings.TrimSpace(level))}
		if rule.level == "warning" {
			rule.level = "warn"
		}
		switch _, bad := logging.Parse(rule.level); {
		case rule.level == "" && !isNamed:
		case bad != nil || rule.level == "" || rule.name == "":
			err = fmt.Errorf("invalid log level %q: use debug, info, warn or error, alone or as in walrus/node=debug,info", part)
		case rule.name == "*":
			rules = append(rules, rule)
		default:
			named = append(named, rule)
		}
	}
	return append(rules, named...), err
}

// stdLogWriter takes what libraries write to the standard log package, such as
// quic-go's advice on UDP buffer sizes.
type stdLogWriter struct{ to *logging.ZapEventLogger }

func (w stdLogWriter) Write(line []byte) (int, error) {
	if s := strings.TrimSpace(string(line)); strings.Contains(s, "panic") {
		w.to.Error(s) // net/http reports a handler's panic this way
	} else {
		w.to.Warn(s)
	}
	return len(line), nil
}
