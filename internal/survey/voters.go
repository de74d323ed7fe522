package survey

import (
	"fmt"
	"slices"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/walrusd/walrusd/chain"
)

// lagNoticed is how many entries a voter may be behind, as it is for a moment under load, before it is said to lag.
const lagNoticed = 16

// Voter is one voter of a private network's ledger.
type Voter struct {
	Name   string  `json:"name"`
	PeerID peer.ID `json:"peerId"`
	// Absent says why it does not vote, and is empty if it does or was not asked.
	Absent string `json:"absent,omitempty"`
	// Behind counts the entries by which it trails the most advanced voter.
	Behind uint64 `json:"entriesBehind"`
}

// Voting says whether a private network's ledger can take entries.
type Voting struct {
	Voters []Voter `json:"voters"`
	// Up counts the voters that vote, and Needed those that an entry takes.
	Up     int `json:"up"`
	Needed int `json:"needed"`
	// Text is all this as a sentence, to be printed after the word "Voters".
	Text string `json:"text"`
}

// Stopped reports whether too few voters are up for any write.
func (v *Voting) Stopped() bool { return v != nil && v.Up < v.Needed }

func assessVoters(state *chain.State, nodes []Node) *Voting {
	if len(state.Voters) == 0 {
		return nil
	}
	v := &Voting{Needed: chain.Quorum(len(state.Voters))}
	var newest uint64
	checkpoints := map[peer.ID]uint64{}
	// silent has the voters that did not answer, and unreached is the fewest that one of the others is not connected to.
	var silent []int
	unreached := len(state.Voters)
	for _, id := range state.Voters {
		voter := Voter{Name: id.String(), PeerID: id}
		if i := slices.IndexFunc(nodes, func(n Node) bool { return n.PeerID == id }); i >= 0 {
			voter.Name, voter.Absent = nodes[i].Label(), absence(state, nodes[i])
			if h := nodes[i].Health; h == nil {
				silent = append(silent, len(v.Voters))
			} else if voter.Absent == "" {
				if h.Chain.Voter {
					unreached = min(unreached, max(h.Chain.VotersMissing, 0))
				}
				if checkpoints[id], newest = h.Chain.Checkpoint, max(newest, h.Chain.Checkpoint); h.Chain.CannotVote != "" {
					voter.Absent = "cannot vote"
				} else if len(state.Voters)-h.Chain.VotersMissing < v.Needed {
					voter.Absent = "reaches too few others"
				}
			}
		}
		if v.Voters = append(v.Voters, voter); voter.Absent == "" {
			v.Up++
		}
	}
	// A voter behind a NAT can take longer to dial than the asker waits, and still be connected to the others.
	if v.Up += max(len(silent)-unreached, 0); unreached == 0 {
		for _, i := range silent {
			v.Voters[i].Absent = ""
		}
	}
	slices.SortFunc(v.Voters, func(a, b Voter) int { return strings.Compare(a.Name, b.Name) })
	var names []string
	for i := range v.Voters {
		voter := &v.Voters[i]
		if checkpoint, answered := checkpoints[voter.PeerID]; answered {
			voter.Behind = newest - checkpoint
		}
		names = append(names, voter.describe())
	}
	switch v.Text = strings.Join(names, ", "); {
	case len(v.Voters) == 1:
		v.Text += " alone"
	case v.Stopped():
		v.Text += fmt.Sprintf("; a write needs %d of them, so none is possible", v.Needed)
	default:
		v.Text += fmt.Sprintf("; a write needs %d of them", v.Needed)
	}
	return v
}

func (v Voter) describe() string {
	switch {
	case v.Absent != "":
		return fmt.Sprintf("%s (%s)", v.Name, v.Absent)
	case v.Behind >= lagNoticed:
		return fmt.Sprintf("%s (%d entries behind)", v.Name, v.Behind)
	}
	return v.Name
}

// limit completes the margin of writes, which need the voters as well as the shards.
func (v *Voting) limit(writes Margin, founder peer.ID) Margin {
	var except, who string
	switch {
	case v == nil:
	case len(v.Voters) > 1:
		who = fmt.Sprintf("%d of the %d voters", v.Needed, len(v.Voters))
		writes.Survives, writes.Promised = min(writes.Survives, max(v.Up-v.Needed, 0)), min(writes.Promised, len(v.Voters)-v.Needed)
	default:
		if who = "the voter " + v.Voters[0].Name; v.Voters[0].PeerID == founder {
			who = "the founder"
		}
		if except = " but " + who; v.Stopped() {
			writes.Survives, writes.Why = 0, append(writes.Why, who+" does not answer, and no write succeeds without it")
		}
	}
	if writes.Text = writes.describe("only %d can take them", except); v.Stopped() && writes.Shards >= writes.Needed {
		writes.Text = fmt.Sprintf("need %d shards and %s", writes.Needed, who)
	}
	return writes
}
