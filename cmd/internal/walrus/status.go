package walrus

import (
	"cmp"
	"context"
	"encoding/json"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/client/folder"
	"github.com/walrusd/walrusd/client/gateway/schema"
	"github.com/walrusd/walrusd/cmd/internal/cli"
	"github.com/walrusd/walrusd/cmd/internal/units"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/protocols"
)

// blobStatus has the JSON form of Walrus's blob status.
type blobStatus protocols.BlobStatus

func (s blobStatus) MarshalJSON() ([]byte, error) {
	type counts struct {
		Total     int `json:"count_deletable_total"`
		Certified int `json:"count_deletable_certified"`
	}
	type deletable struct {
		InitialCertifiedEpoch *chain.Epoch `json:"initialCertifiedEpoch"`
		Counts                counts       `json:"deletableCounts"`
	}
	type permanent struct {
		End         chain.Epoch  `json:"endEpoch"`
		IsCertified bool         `json:"isCertified"`
		Event       schema.Event `json:"statusEvent"`
		deletable
	}
	common := deletable{Counts: counts{s.Deletable, s.DeletableCertified}}
	if s.CertifiedEpoch != 0 {
		common.InitialCertifiedEpoch = &s.CertifiedEpoch
	}
	switch {
	case s.Invalid:
		return json.Marshal(map[string]map[string]schema.Event{"invalid": {"event": schema.Event(s.Event)}})
	case s.PermanentEnd != 0:
		return json.Marshal(map[string]permanent{"permanent": {s.PermanentEnd, s.PermanentCertified, schema.Event(s.Event), common}})
	case s.Deletable > 0:
		return json.Marshal(map[string]deletable{"deletable": common})
	}
	return json.Marshal("nonexistent")
}

func (a *app) statusCommand() *cobra.Command {
	var text, file string
	timeout := units.Duration(30 * time.Second)
	command := &cobra.Command{
		Use:   "blob-status {BLOB_ID | --file FILE}",
		Short: "Show whether a blob is stored, and until when",
		Args:  cli.Args(0, 1, ""), ValidArgsFunction: cobra.NoFileCompletions,
		RunE: run(func(ctx context.Context, args []string) error {
			given := slices.DeleteFunc(append(args, text, file), func(s string) bool { return s == "" })
			if len(given) != 1 {
				return cli.Usagef("give one blob ID, or --file")
			}
			if file != "" {
				return a.withSession(ctx, noAccount, func(s *session) error { return a.status(ctx, s, codec.BlobID{}, file, time.Duration(timeout)) })
			} else if _, err := parseBlob(given[0]); err != nil {
				return cli.Usagef("%v; for a file, use --file", err)
			}
			return a.withBlob(ctx, given[0], func(s *session, id codec.BlobID) error { return a.status(ctx, s, id, "", time.Duration(timeout)) })
		}),
	}
	command.Flags().StringVar(&text, "blob-id", "", "the blob's `ID`")
	command.Flags().StringVar(&file, "file", "", "ask about the blob with the content of `FILE`")
	command.Flags().Var(&timeout, "timeout", "wait this long for the nodes")
	acceptEncodingType(command.Flags())
	return command
}

func (a *app) status(ctx context.Context, s *session, id codec.BlobID, file string, timeout time.Duration) error {
	if file != "" {
		meta, err := computeMetadata(ctx, file, s.state.Shards)
		if err != nil {
			return err
		}
		id = meta.ID()
	}
	ctx, cancel := context.WithTimeoutCause(ctx, timeout, errNoAnswer(timeout))
	defer cancel()
	status, err := s.Status(ctx, id)
	if err != nil {
		return err
	}
	var kept bool
	if ledger, ok := s.Chain().(*local.Remote); ok && status.End != 0 {
		if kept, err = ledger.Kept(ctx, id); err != nil {
			return err
		}
	}
	output := struct {
		BlobID codec.BlobID `json:"blobId"`
		File   string       `json:"file,omitempty"`
		Status blobStatus   `json:"status"`
		Kept   bool         `json:"kept,omitempty"`
		Expiry time.Time    `json:"estimatedExpiryTimestamp,omitzero"`
	}{BlobID: id, File: file, Status: blobStatus(status), Kept: kept}
	if end := cmp.Or(status.End, status.PermanentEnd); end != 0 && !kept {
		output.Expiry = client.EpochStart(s.state, end).UTC()
	}
	return a.show(output, func(p *page) { describeStatus(p, s.state, id, status, kept) })
}

func describeStatus(p *page, state *chain.State, id codec.BlobID, status protocols.BlobStatus, kept bool) {
	switch {
	case status.Invalid:
		p.line("%s is invalid: its writer encoded it wrongly, and transaction %s recorded that.", id, status.Event.Transaction)
		return
	case status.PermanentEnd == 0 && status.Deletable == 0:
		p.line("%s is not stored: it never was, or it has expired or been deleted.", id)
		return
	case status.CertifiedEpoch == 0:
		p.line("%s is registered but not certified, so it cannot be read. Store it again to finish.", id)
		return
	}
	p.line("%s is stored.", id)
	// Members that speak only HTTPS tell neither the size nor the end of a deletable blob.
	if status.Size > 0 {
		p.field("Size", "%s", units.FormatSize(status.Size))
	}
	p.field("Certified", "in epoch %d", status.CertifiedEpoch)
	if status.End != 0 {
		p.field("Expires", "%s", expiryUnless(kept, state, status.End))
	}
	if status.PermanentCertified && kept {
		p.field("Permanent", "at least until epoch %d", min(status.PermanentEnd, state.Epoch+chain.Epoch(state.MaxEpochsAhead)))
	} else if status.PermanentCertified {
		p.field("Permanent", "until epoch %d", status.PermanentEnd)
	}
	if status.DeletableCertified > 0 {
		p.field("Deletable", "%s", units.Count(status.DeletableCertified, "object"))
	}
}

func (a *app) listCommand() *cobra.Command {
	var withExpired bool
	command := &cobra.Command{
		Use:   "list-blobs",
		Short: "List this account's blobs, those that expire soonest first",
		Args:  cli.Args(0, 0, ""), ValidArgsFunction: cobra.NoFileCompletions,
		RunE: run(func(ctx context.Context, _ []string) error {
			return a.withSession(ctx, existingAccount, func(s *session) error { return a.list(ctx, s, withExpired) })
		}),
	}
	command.Flags().BoolVar(&withExpired, "include-expired", false, "also list blobs that have expired lately")
	return command
}

func blobObjects(objects []chain.Blob) []schema.BlobObject {
	list := make([]schema.BlobObject, len(objects))
	for i, object := range objects {
		list[i] = schema.NewBlobObject(object)
	}
	return list
}

func describeObjects(p *page, s *session, objects []chain.Blob, attributes map[chain.ObjectID][]chain.Attribute, folders folderList) {
	for _, object := range objects {
		if len(folders.users[object.BlobID]) > 0 && folder.MayBePack(object.Size) {
			continue
		}
		kind, expires := persistence(object), client.EpochStart(s.state, object.Storage.End).Format(timeLayout)
		if object.CertifiedEpoch == 0 {
			kind = "uncertified"
		}
		end := strconv.Itoa(int(object.Storage.End))
		if object.Kept {
			end, expires = "-", "never (kept)"
		} else if object.Storage.End <= s.state.Epoch {
			expires = "expired"
		}
		if v, ok := folders.versions[object.BlobID]; ok {
			p.row(object.BlobID.String(), units.FormatSize(v.Size), kind, end, expires, object.ID.String(), "folder", folderName(v))
			continue
		}
		mediaType, _, _ := strings.Cut(attributeCell(attributes[object.ID], chain.TypeAttribute, 40), ";")
		p.row(object.BlobID.String(), units.FormatSize(object.Size), kind, end, expires, object.ID.String(),
			mediaType, attributeCell(attributes[object.ID], chain.NameAttribute, 255))
	}
}
