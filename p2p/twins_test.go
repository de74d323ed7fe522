package p2p

import (
	"context"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	"google.golang.org/protobuf/proto"

	"github.com/walrusd/walrusd/internal/frame"
	"github.com/walrusd/walrusd/p2p/internal/netpb"
)

func twinOf(t *testing.T, h *Host) *Host {
	return start(t, Config{Key: h.cfg.Key, Listen: addrs(loopbackTCP)})
}

// call connects each caller to h over TCP.
func call(t *testing.T, h *Host, callers ...*Host) (conns []network.Conn) {
	for _, caller := range callers {
		caller.SetMembers([]peer.AddrInfo{{ID: h.ID(), Addrs: ma.FilterAddrs(h.Addrs(), func(a ma.Multiaddr) bool { return !isQUIC(a) })}})
		mustEcho(t, caller, h.ID())
		conns = append(conns, caller.bestConn(h.ID()))
	}
	return conns
}

func awaitWarning(t *testing.T, h *Host, words string) {
	t.Helper()
	eventually(t, "a warning says "+words, func() bool { w := h.TwinWarnings(); return len(w) == 1 && strings.Contains(w[0], words) })
}

func wantNoWarning(t *testing.T, hosts ...*Host) {
	t.Helper()
	for _, h := range hosts {
		if w := h.TwinWarnings(); len(w) > 0 {
			t.Errorf("a false alarm: %q", w)
		}
	}
}

// answerAsFirstRelease makes h refuse every request, as the first release does one that it does not know.
func answerAsFirstRelease(h *Host) {
	h.basic.SetStreamHandler(netProtocol, func(s network.Stream) {
		c := frame.New(context.Background(), s, netTimeout)
		defer c.Close()
		if c.Receive(new(netpb.Request), maxRequest) == nil {
			_ = c.Send(&netpb.Response{Refusal: "unknown request"})
		}
	})
}

func TestAMemberTellsTwinsOfEachOther(t *testing.T) {
	t.Parallel()
	witness, a := listening(t), start(t, Config{Listen: addrs(loopbackTCP)})
	b := twinOf(t, a)
	witness.SetMembers(infos(a))
	call(t, witness, a, b)
	awaitWarning(t, witness, "member "+a.ID().String())
	awaitWarning(t, a, b.Addrs()[0].String())
	awaitWarning(t, b, a.Addrs()[0].String())

	check(t, b.Close())
	for _, h := range []*Host{witness, a} {
		if w := h.twins.warnings(time.Now().Add(twinWarningTTL + time.Second)); len(w) > 0 {
			t.Errorf("the warning outlasts the twin: %q", w)
		}
	}
}

func TestATwinOfTheFirstReleaseIsSeen(t *testing.T) {
	t.Parallel()
	witness, a := listening(t), listening(t)
	b := twinOf(t, a)
	answerAsFirstRelease(b)
	witness.SetMembers(infos(a))
	call(t, witness, a, b)
	awaitWarning(t, witness, "member "+a.ID().String())
	a.SetMembers(infos(b))
	awaitWarning(t, a, b.Addrs()[0].String())
}

func TestALoneCopyFindsItsOriginal(t *testing.T) {
	t.Parallel()
	cfg := Config{Key: newKey(), Listen: addrs(loopbackTCP), Dir: t.TempDir()}
	original := start(t, cfg)
	original.SetMembers(infos(original))
	again := Config{Key: cfg.Key, Listen: original.Addrs()}
	check(t, original.Close())

	original = start(t, again)
	copied := start(t, cfg)
	copied.SetMembers(infos(copied))
	awaitWarning(t, copied, original.Addrs()[0].String())
	awaitWarning(t, original, copied.Addrs()[0].String())
	if addrs := copied.formerAddrs(time.Now().Add(listedAddrTTL + twinWarningTTL)); len(addrs) > 0 {
		t.Errorf("it would dial %v for ever", addrs)
	}
}

func TestOneProcessIsNoTwin(t *testing.T) {
	t.Parallel()
	for name, prepare := range map[string]func(*Host){"current": func(*Host) {}, "first release": answerAsFirstRelease} {
		t.Run(name, func(t *testing.T) {
			witness, member := listening(t), listening(t)
			prepare(member)
			witness.SetMembers(infos(member))
			call(t, witness, member)
			// The swarm dials no peer that it is connected to, so both dial at once.
			eventually(t, "there are two connections", func() bool {
				_ = witness.swarm.ClosePeer(member.ID())
				var dials sync.WaitGroup
				dials.Go(func() { _, _ = witness.dial(t.Context(), member.ID()) })
				dials.Go(func() { _, _ = member.dial(t.Context(), witness.ID()) })
				dials.Wait()
				conns := witness.swarm.ConnsToPeer(member.ID())
				return len(conns) > 1 && !conns[0].IsClosed() && !conns[1].IsClosed()
			})
			witness.compareConns(new(sync.Map))
			if name == "current" {
				member.dialForTwin(member.Addrs()) // a former address may still lead to the host
			}
			wantNoWarning(t, witness, member)
		})
	}
}

func TestARestartIsNoTwin(t *testing.T) {
	t.Parallel()
	witness, before := listening(t), listening(t)
	witness.SetMembers(infos(before))
	call(t, witness, before)
	var runs sync.Map
	dead, former := witness.bestConn(before.ID()), before.Addrs()
	lastWords := must(askRunOn(dead)(t.Context(), nil))
	runs.Store(dead, lastWords.GetRun())
	check(t, before.Close())

	after := twinOf(t, before)
	call(t, witness, after)
	alive := witness.bestConn(after.ID())
	witness.compareConnsOf(after.ID(), []network.Conn{dead, alive}, &runs)
	must(askRunOn(alive)(t.Context(), lastWords))
	after.dialForTwin(former)
	wantNoWarning(t, witness, after)
}

func TestAStrangerCannotRaiseTheAlarm(t *testing.T) {
	t.Parallel()
	h, stranger := listening(t), listening(t)
	second := twinOf(t, stranger)
	tell := askRunOn(call(t, h, stranger, second)[0])
	h.compareConns(new(sync.Map))

	own := must(tell(t.Context(), nil))
	altered := proto.CloneOf(own)
	altered.Run, altered.HeardRun, altered.HeardClock = own.Run+1, own.Run, own.Clock
	resealed := proto.CloneOf(altered)
	resealed.Mac = stranger.twins.mac(resealed)
	for _, heard := range []*netpb.Statement{own, must(tell(t.Context(), own)), altered, resealed, {}} {
		must(tell(t.Context(), heard))
	}
	wantNoWarning(t, h)

	// A true twin's answer counts only while it is fresh.
	late := start(t, Config{Key: h.cfg.Key})
	answer := h.answerRun(late.answerRun(nil))
	late.twins.started = late.twins.started.Add(-2 * twinWarningTTL)
	late.answerRun(answer)
	wantNoWarning(t, late)
	late.answerRun(h.answerRun(late.answerRun(nil)))
	awaitWarning(t, late, "this node is one of them")
}
