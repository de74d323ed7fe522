package p2p

import (
	stdlog "log"
	"os"
	"os/exec"
	"strings"
	"testing"

	logging "github.com/ipfs/go-log/v2"
	"github.com/libp2p/go-libp2p/gologshim"
)

// Logging is process-wide and reads its variables at start, so each case is a process.
func TestLoggingLevels(t *testing.T) {
	const levelEnv = "WALRUS_TEST_LOG_LEVEL"
	if level, child := os.LookupEnv(levelEnv); child {
		check(t, SetupLogging(level))
		log.Info("<our info>")
		log.Warn("<our warning>")
		logging.Logger("later").Warn("<later warning>")
		gologshim.Logger("swarm2").Warn("<libp2p warning>")
		gologshim.Logger("swarm2").Error("<libp2p error>")
		libraryLogger("pubsub").Info("<pubsub info>")
		stdlog.Print("<standard log>")
		return
	}
	all := []string{"our info", "our warning", "later warning", "libp2p warning", "libp2p error", "pubsub info", "standard log"}
	for _, c := range []struct{ env, level, want string }{
		{"", "", "our warning, libp2p error"},
		{"", "info", strings.Join(all, ", ")},
		{"", "walrus/p2p=debug, ERROR", "our info, our warning, libp2p error"},
		{"pubsub=info", "walrus/*=error", "libp2p error, pubsub info"},
		{"error", "", "libp2p error"},
	} {
		cmd := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^TestLoggingLevels$")
		cmd.Env = append(os.Environ(), levelEnv+"="+c.level, "GOLOG_LOG_LEVEL="+c.env, "GOLOG_LOG_FMT=json", "GOLOG_FILE=", "GOLOG_OUTPUT=")
		out := string(must(cmd.CombinedOutput()))
		var got []string
		for _, message := range all {
			if strings.Contains(out, `"msg":"<`+message+`>"`) {
				got = append(got, message)
			}
		}
		if strings.Join(got, ", ") != c.want || strings.Count(out, "<") != len(got) {
			t.Errorf("GOLOG_LOG_LEVEL=%s and %q: want %s, got\n%s", c.env, c.level, c.want, out)
		}
	}
	for _, bad := range []string{"loud", "walrus/node=", "=debug"} {
		wantError(t, SetupLogging(bad), "invalid log level")
	}
}
