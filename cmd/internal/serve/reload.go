package serve

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/client/gateway"
	"github.com/walrusd/walrusd/cmd/internal/cli"
	"github.com/walrusd/walrusd/cmd/internal/settings"
	"github.com/walrusd/walrusd/cmd/internal/units"
	"github.com/walrusd/walrusd/codec"
)

const (
	maxTokenSize     = 4 << 10
	maxBlocklistSize = 64 << 20
	// lookupTimeout bounds the lookup of one object in a block list.
	lookupTimeout = 30 * time.Second
)

// Node is a storage node, which has the same block list as its gateway.
type Node interface {
	SetBlocklist(ctx context.Context, ids []codec.BlobID) error
}

// Reloader reads --token-file and --blocklist, at the start and again at each SIGHUP. A file that is missing or bad
// by then leaves the old value in force.
type Reloader struct {
	tokenFile, blocklistFile string
	control                  gateway.Control
	hangups                  chan os.Signal

	// first is the list that was read at the start. complete says that the gateway blocks all of it, its objects too.
	first    blocklist
	complete atomic.Bool
	// blobOf has the objects that have been looked up. An object that is deleted later still blocks its blob.
	blobOf map[chain.ObjectID]codec.BlobID
	// objectsFile, unless empty, keeps blobOf across restarts; see Remember.
	objectsFile string
}

// newReloader puts the files' contents into config. A SIGHUP from now on is acted on after Start.
func newReloader(tokenFile, blocklistFile string, config *gateway.Config) (r *Reloader, err error) {
	r = &Reloader{tokenFile: tokenFile, blocklistFile: blocklistFile, hangups: make(chan os.Signal, 1), blobOf: map[chain.ObjectID]codec.BlobID{}}
	signal.Notify(r.hangups, syscall.SIGHUP)
	if tokenFile != "" {
		if config.Token, err = r.readToken(); err != nil {
			return nil, err
		}
	}
	if blocklistFile != "" {
		if r.first, err = r.readBlocklist(); err != nil {
			return nil, err
		}
	}
	config.Blocklist, config.Control = r.first.blobs, &r.control
	r.complete.Store(len(r.first.objects) == 0)
	return r, nil
}

func (r *Reloader) readToken() (string, error) {
	data, err := settings.ReadText(r.tokenFile, maxTokenSize)
	if err != nil {
		return "", fmt.Errorf("--token-file: %w", err)
	}
	token := strings.TrimSpace(string(data))
	if token == "" {
		return "", fmt.Errorf("--token-file: %s is empty; fill it, as with `openssl rand -hex 32`", r.tokenFile)
	}
	return token, nil
}

func (r *Reloader) readBlocklist() (blocklist, error) {
	data, err := settings.ReadText(r.blocklistFile, maxBlocklistSize)
	if err != nil {
		return blocklist{}, fmt.Errorf("--blocklist: %w", err)
	}
	list, err := parseBlocklist(string(data))
	if err != nil {
		return list, fmt.Errorf("%s: %w", r.blocklistFile, err)
	}
	if list.parts > 0 {
		cli.Warnf("%s names %s within quilts or folders; each of those quilts and folders is blocked as a whole", r.blocklistFile, units.Count(list.parts, "file"))
	}
	return list, nil
}

// Client returns the gateway.Config.Client for get. It withholds the client until Start has looked up the objects
// in the block list, so that their blobs are never served.
func (r *Reloader) Client(get func() *client.Client) func() *client.Client {
	return func() *client.Client {
		if !r.complete.Load() {
			return nil
		}
		return get()
	}
}

// Start looks up the objects in the block list, and then reloads at each SIGHUP until stop is called. The gateway
// must have been made.
func (r *Reloader) Start(ctx context.Context, c *client.Client, nodes ...Node) (stop func(), err error) {
	if !r.complete.Load() {
		if _, err := r.block(ctx, c, r.first, nodes); err != nil {
			return nil, err
		}
		r.complete.Store(true)
	}
	r.first = blocklist{}
	ctx, cancel := context.WithCancel(ctx)
	done := make(chan struct{})
	go func() {
		defer close(done)
		for {
			select {
			case <-r.hangups:
				r.reload(ctx, c, nodes)
			case <-ctx.Done():
				return
			}
		}
	}()
	return func() { cancel(); <-done }, nil
}

func (r *Reloader) reload(ctx context.Context, c *client.Client, nodes []Node) {
	if r.tokenFile == "" && r.blocklistFile == "" {
		cli.Warnf("SIGHUP reloads --token-file and --blocklist, and neither was given; other settings need a restart")
	}
	if r.tokenFile != "" {
		if err := r.reloadToken(); err != nil {
			cli.Warnf("the old token stays in force: %v", err)
		} else {
			cli.Warnf("reloaded the token from %s", r.tokenFile)
		}
	}
	if r.blocklistFile != "" {
		if count, err := r.reloadBlocklist(ctx, c, nodes); err != nil {
			cli.Warnf("the old block list stays in force: %v", err)
		} else {
			cli.Warnf("reloaded the block list from %s, which blocks %s", r.blocklistFile, units.Count(count, "blob"))
		}
	}
}

func (r *Reloader) reloadToken() error {
	if err := checkRereadable(r.tokenFile); err != nil {
		return err
	}
	token, err := r.readToken()
	if err != nil {
		return err
	}
	return r.control.SetToken(token)
}

func (r *Reloader) reloadBlocklist(ctx context.Context, c *client.Client, nodes []Node) (count int, err error) {
	if err := checkRereadable(r.blocklistFile); err != nil {
		return 0, err
	}
	list, err := r.readBlocklist()
	if err != nil {
		return 0, err
	}
	return r.block(ctx, c, list, nodes)
}

// checkRereadable refuses a pipe, which the second time would seem empty or never end.
func checkRereadable(path string) error {
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return fmt.Errorf("%s is not a regular file, so it cannot be read again", path)
	}
	return nil
}

// block puts a list in force, and returns the number of its blobs. After an error nothing has changed.
func (r *Reloader) block(ctx context.Context, c *client.Client, list blocklist, nodes []Node) (count int, err error) {
	ids := slices.Clone(list.blobs)
	for _, object := range list.objects {
		switch id, err := r.lookUp(ctx, c, object); {
		case errors.Is(err, chain.ErrNoObject):
			cli.Warnf("%s names %s, which is no blob object of this network, so that line blocks nothing; write the blob's ID instead", r.blocklistFile, object)
		case err != nil:
			return 0, fmt.Errorf("%s names the object %s, which cannot be looked up now; try again, or write its blob's ID instead: %w", r.blocklistFile, object, err)
		default:
			ids = append(ids, id)
		}
	}
	r.control.SetBlocklist(ids)
	for _, node := range nodes {
		if err := node.SetBlocklist(ctx, ids); err != nil && ctx.Err() == nil {
			cli.Warnf("%v", err)
		}
	}
	if err := r.saveObjects(); err != nil {
		cli.Warnf("the block list's objects cannot be recorded, so after a restart those that the chain no longer has block nothing; write the blobs' IDs instead: %v", err)
	}
	distinct := map[codec.BlobID]bool{}
	for _, id := range ids {
		distinct[id] = true
	}
	return len(distinct), nil
}

func (r *Reloader) lookUp(ctx context.Context, c *client.Client, object chain.ObjectID) (codec.BlobID, error) {
	if id, known := r.blobOf[object]; known {
		return id, nil
	}
	ctx, cancel := context.WithTimeout(ctx, lookupTimeout)
	defer cancel()
	blob, err := c.Object(ctx, object)
	if err == nil {
		r.blobOf[object] = blob.BlobID
	}
	return blob.BlobID, err
}
