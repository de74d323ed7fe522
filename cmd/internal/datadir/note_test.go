package datadir

import (
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"runtime"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

// Every later version must find and read this sample as it is.
const noteV1 = `{
  "version": 1,
  "served": [
    {"network": "0x02", "peerId": "QmSelf", "keyFile": "/keys/key.pem", "dataDir": "/srv/walrusd", "sui": true},
    {"network": "0x01", "peerId": "QmSelf", "keyFile": "/keys/key.pem", "dataDir": "/srv/old", "shared": true,
     "members": ["/ip4/127.0.0.1/tcp/4002/p2p/QmOther"]}
  ],
  "newNetwork": 2
}`

func noteWith(t testing.TB, content []byte) NoteFile {
	file := NoteFile{Path: filepath.Join(t.TempDir(), "note")}
	if err := os.WriteFile(file.Path, content, 0o600); err != nil {
		t.Fatal(err)
	}
	return file
}

func TestReadsAVersion1Note(t *testing.T) {
	want := Note{Version: 1, NewNetwork: 2, Served: []Served{
		{Network: "0x02", PeerID: "QmSelf", KeyFile: "/keys/key.pem", Dir: "/srv/walrusd", Sui: true},
		{Network: "0x01", PeerID: "QmSelf", KeyFile: "/keys/key.pem", Dir: "/srv/old", Shared: true, Members: []string{"/ip4/127.0.0.1/tcp/4002/p2p/QmOther"}},
	}}
	if got, err := noteWith(t, []byte(noteV1)).Read(); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v (%v), want %+v", got, err, want)
	}
	if runtime.GOOS == "windows" {
		return
	}
	t.Setenv("XDG_STATE_HOME", "/state")
	places := []NoteFile{{Path: "/state/walrusd/key-QmSelf.json"}, {Path: "/state/walrusd/dir-5650f905f6ce0922542a4690345299da.json", OfDir: true}}
	if got, err := StateNotes("/srv/walrusd", "QmSelf"); err != nil || !slices.Equal(got, places) {
		t.Errorf("the notes are at %v (%v), want %v", got, err, places)
	}
}

func TestAKeysNoteNeverForgetsThatItHadMembers(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var note Note
		var shared bool
		var highest uint32
		for range rapid.IntRange(1, 40).Draw(t, "starts") {
			now := Served{Network: fmt.Sprint(rapid.IntRange(0, 2*maxServed).Draw(t, "network"))}
			if now.Shared = rapid.Bool().Draw(t, "shared"); now.Shared {
				now.Members = []string{"member of " + now.Network}
			}
			flag := rapid.Uint32Range(0, 3).Draw(t, "flag")
			note, shared, highest = note.with(now, flag, false), shared || now.Shared, max(highest, flag)
			remembers := slices.ContainsFunc(note.Served, func(s Served) bool { return s.Shared && slices.Contains(s.Members, "member of "+s.Network) })
			if remembers != shared || note.NewNetwork != highest || note.Served[0].Network != now.Network || len(note.Served) > maxServed {
				t.Fatalf("after %+v the note is %+v", now, note)
			}
		}
	})
}

func FuzzNote(f *testing.F) {
	for _, seed := range []string{noteV1, "", `{"vers`, `{"version": 2, "served": 7}`} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, content []byte) {
		file := noteWith(t, content)
		if err := file.Record(Served{Network: "new", Shared: true}, 1); err != nil {
			if after, _ := os.ReadFile(file.Path); !slices.Equal(after, content) {
				t.Errorf("a note that was refused (%v) has become %s", err, after)
			}
		} else if note, err := file.Read(); err != nil || note.Served[0].Network != "new" {
			t.Errorf("the note is %+v (%v)", note, err)
		}
	})
}
