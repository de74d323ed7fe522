package p2p

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	pubsub "github.com/libp2p/go-libp2p-pubsub"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// A listener is a host on a topic where messages that start with "bad" are invalid.
type listener struct {
	topic    *pubsub.Topic
	rejected atomic.Int32

	mu       sync.Mutex // guards messages
	messages []string
}

func joinChat(t testing.TB, h *Host) *listener {
	t.Helper()
	ps, l := must(h.PubSub("chat")), new(listener)
	if err := ps.RegisterTopicValidator("chat", func(_ context.Context, from peer.ID, m *pubsub.Message) bool {
		valid := from == h.ID() || !bytes.HasPrefix(m.Data, []byte("bad"))
		if !valid {
			l.rejected.Add(1)
		}
		return valid
	}); err != nil {
		t.Fatal(err)
	}
	l.topic = must(ps.Join("chat"))
	if err := l.topic.SetScoreParams(TopicScore()); err != nil {
		t.Fatal(err)
	}
	sub := must(l.topic.Subscribe())
	go func() {
		for m, err := sub.Next(t.Context()); err == nil; m, err = sub.Next(t.Context()) {
			l.mu.Lock()
			l.messages = append(l.messages, string(m.Data))
			l.mu.Unlock()
		}
	}()
	return l
}

func (l *listener) heard() []string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.messages)
}

// tell publishes numbered messages until all of to have heard one.
func (l *listener) tell(t testing.TB, prefix string, to ...*listener) {
	t.Helper()
	var sent []string
	eventually(t, "gossip arrives", func() bool {
		sent = append(sent, fmt.Sprint(prefix, len(sent)))
		if err := l.topic.Publish(t.Context(), []byte(sent[len(sent)-1])); err != nil {
			t.Fatal(err)
		}
		return !slices.ContainsFunc(to, func(other *listener) bool {
			return !slices.ContainsFunc(other.heard(), func(s string) bool { return slices.Contains(sent, s) })
		})
	})
}

func TestMembersFormAMeshByThemselves(t *testing.T) {
	t.Parallel()
	var hosts []*Host
	var chats []*listener
	for range gossipConns + 4 {
		h := listening(t)
		hosts, chats = append(hosts, h), append(chats, joinChat(t, h))
	}
	for _, h := range hosts {
		h.SetMembers(infos(hosts...))
	}
	chats[0].tell(t, "hello", chats...)
}

func TestSubscriptionsToOtherTopicsAreForgotten(t *testing.T) {
	t.Parallel()
	node, stranger := listening(t), listening(t)
	chat := joinChat(t, node)
	must(must(must(stranger.PubSub("made up", "chat")).Join("made up")).Subscribe())
	joinChat(t, stranger)
	check(t, stranger.Connect(t.Context(), infos(node)[0]))
	eventually(t, "the subscriptions arrive", func() bool { return len(chat.topic.ListPeers()) == 1 })
	if peers := must(node.PubSub()).ListPeers("made up"); len(peers) > 0 {
		t.Errorf("it remembers %v", peers)
	}
}

func TestEqualContentIsDeliveredOnce(t *testing.T) {
	t.Parallel()
	a, b, c := listening(t), listening(t), listening(t)
	chatA, chatB, chatC := joinChat(t, a), joinChat(t, b), joinChat(t, c)
	c.SetMembers(infos(a, b))
	for i, from := range []*listener{chatA, chatB} {
		from.tell(t, fmt.Sprint("before", i), chatC)
		if err := from.topic.Publish(t.Context(), []byte("same")); err != nil {
			t.Fatal(err)
		}
		from.tell(t, fmt.Sprint("after", i), chatC)
	}
	count := func() int { return len(slices.DeleteFunc(chatC.heard(), func(s string) bool { return s != "same" })) }
	eventually(t, "it has arrived", func() bool { return count() > 0 })
	if count() != 1 {
		t.Errorf("heard it %d times", count())
	}
}

func TestMemberThatSendsInvalidMessagesIsIgnored(t *testing.T) {
	t.Parallel()
	judge, liar, honest := listening(t), listening(t), listening(t)
	chatJudge, chatLiar, chatHonest := joinChat(t, judge), joinChat(t, liar), joinChat(t, honest)
	judge.SetMembers(infos(liar, honest))
	chatLiar.tell(t, "fine", chatJudge)
	for i := range 4 {
		if err := chatLiar.topic.Publish(t.Context(), fmt.Append(nil, "bad", i)); err != nil {
			t.Fatal(err)
		}
	}
	eventually(t, "four are rejected", func() bool { return chatJudge.rejected.Load() == 4 })
	// Of messages that the two send side by side, in the end only one's arrive.
	round := 0
	eventually(t, "the liar is ignored", func() bool {
		round++
		late := fmt.Sprint("late", round)
		if err := chatLiar.topic.Publish(t.Context(), []byte(late)); err != nil {
			t.Fatal(err)
		}
		for i := range 5 {
			chatHonest.tell(t, fmt.Sprint("honest", round, "-", i, "-"), chatJudge)
		}
		return !slices.Contains(chatJudge.heard(), late)
	})
}

func TestGossipDialsNoStranger(t *testing.T) {
	h, other := listening(t), listening(t)
	router := gossipHost{h.Host, h.limits.IsMember}
	h.Peerstore().AddAddrs(other.ID(), other.Addrs(), peerstore.RecentlyConnectedAddrTTL)
	if _, err := router.NewStream(t.Context(), other.ID(), echoProto); err == nil {
		t.Error("it dialed what a stranger had listed")
	}
	h.SetMembers(infos(other))
	must(router.NewStream(t.Context(), other.ID(), echoProto))
	h.SetMembers(nil)
	must(router.NewStream(t.Context(), other.ID(), echoProto)) // a stranger that is connected
}
