package pasted

import (
	"errors"
	"fmt"
	"math/big"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/codec/quilt"
)

const (
	blobIDLength  = 43
	patchIDLength = 50
	hexLength     = 64
	// A blob ID's number has 78 digits at most, and fewer than minDigits once in 10^13. A shorter number is a slip,
	// and taking it would name a blob that nobody has.
	minDigits = hexLength + 1
	// maxLength bounds the work on a text. The longest sensible one is a URL with a file's path.
	maxLength = 16 << 10
	// wrapping holds what quotes an ID or ends a sentence. No form of ID begins or ends with any of it.
	wrapping = "\"'`‘’“”„«»<>()[],;."
)

var (
	digits  = regexp.MustCompile(`^[0-9]+$`)
	rounded = regexp.MustCompile(`^[0-9][.,][0-9]+[eE]\+?[0-9]+$`)
	urlSafe = strings.NewReplacer("+", "-", "/", "_")
)

// invisible reports white space, byte-order marks, zero-width characters and the like.
func invisible(r rune) bool { return unicode.IsSpace(r) || unicode.Is(unicode.Cf, r) }

func trim(text string) string {
	return strings.TrimFunc(text, func(r rune) bool { return invisible(r) || strings.ContainsRune(wrapping, r) })
}

// parse is Parse for a place that expects want, which words the error and settles the one text that has two readings.
func parse(text string, want Kind) (id ID, err error) {
	if object, err := chain.ParseObjectID(text); err == nil && want == KindObject {
		return ID{Kind: KindObject, Object: object}, nil // 0x and 41 digits would also be a blob ID
	}
	if len(text) > maxLength {
		err = fmt.Errorf("it has %d bytes", len(text))
	} else if id, err = parseBare(text, want); err != nil && isURL(text) {
		id, err = parseURL(text)
	}
	if err != nil {
		return ID{}, fmt.Errorf("%.100q is not %s: %w", text, want, err)
	}
	return id, nil
}

// parseBare reads an ID that stands alone.
func parseBare(text string, want Kind) (ID, error) {
	if unescaped, err := url.PathUnescape(text); err == nil {
		text = unescaped
	}
	// White space within is where a terminal or a mail program broke the line.
	text = strings.Join(strings.FieldsFunc(trim(text), invisible), "")
	base64 := urlSafe.Replace(strings.TrimRight(text, "="))
	if blob, err := codec.ParseBlobID(base64); err == nil {
		return ID{Kind: KindBlob, Blob: blob}, nil
	}
	if patch, err := quilt.ParsePatchID(base64); err == nil {
		return ID{Kind: KindPatch, Blob: patch.Quilt, Span: patch.Span}, nil
	}
	if len(text) >= minDigits && digits.MatchString(text) {
		blob, err := fromDecimal(text)
		return ID{Kind: KindBlob, Blob: blob}, err
	}
	hex := strings.ToLower(text)
	if len(hex) == hexLength && !strings.HasPrefix(hex, "0x") {
		hex = "0x" + hex
	}
	if object, err := chain.ParseObjectID(hex); err == nil {
		return ID{Kind: KindObject, Object: object}, nil
	}
	return ID{}, diagnose(text, want)
}

// diagnose says why a cleaned text is no ID.
func diagnose(text string, want Kind) error {
	length, wantLength := utf8.RuneCountInString(strings.TrimRight(text, "=")), blobIDLength
	if want == KindPatch {
		wantLength = patchIDLength
	}
	switch {
	case text == "":
		return errors.New("it is empty")
	case strings.Contains(text, "…") || strings.Contains(text, "..."):
		return errors.New("it has been shortened for display; copy the whole ID")
	case rounded.MatchString(text):
		return errors.New("it is a number that a program has rounded; copy it again, as text with all its digits")
	case want == KindObject || strings.HasPrefix(text, "0x") && length > patchIDLength:
		return fmt.Errorf("expected 0x and %d hex digits", hexLength)
	case want == KindBlob && digits.MatchString(text):
		return fmt.Errorf("it has %d digits, and a blob ID has about 77 as a number, or %d characters", length, blobIDLength)
	case length != wantLength:
		return fmt.Errorf("it has %d characters, and %s has %d", length, want, wantLength)
	case want == KindPatch:
		return errors.New("it is not a quilt's ID and a range of its columns in base64 (letters, digits, - and _); copy it again")
	}
	return errors.New("it is not 32 bytes in URL-safe base64 (letters, digits, - and _); copy it again")
}

// Decimal reads a blob ID from a decimal number of any length. The number is the ID's bytes in little-endian order.
func Decimal(text string) (codec.BlobID, error) {
	number := trim(text)
	if len(number) > maxLength || !digits.MatchString(number) {
		return codec.BlobID{}, fmt.Errorf("%.100q is not a decimal number", text)
	}
	id, err := fromDecimal(number)
	if err != nil {
		return id, fmt.Errorf("%.100q is not a blob ID: %w", text, err)
	}
	return id, nil
}

func fromDecimal(number string) (id codec.BlobID, err error) {
	n, ok := new(big.Int).SetString(number, 10)
	if !ok || n.BitLen() > 8*len(id) {
		return id, errors.New("the number does not fit in 32 bytes")
	}
	slices.Reverse(n.FillBytes(id[:]))
	return id, nil
}

// FormatDecimal is the inverse of Decimal.
func FormatDecimal(id codec.BlobID) string {
	slices.Reverse(id[:])
	return new(big.Int).SetBytes(id[:]).String()
}

// isURL reports a URL, or a gateway's route with or without its host. A file's path is neither.
func isURL(text string) bool {
	return strings.Contains(text, "://") || strings.Contains(text, "/v1/") || strings.Contains(text, "/v1alpha/")
}

// parseURL finds the one ID in a URL's path, or else in its query.
func parseURL(text string) (ID, error) {
	text, _, _ = strings.Cut(trim(text), "#")
	path, query, _ := strings.Cut(text, "?")
	if _, rest, ok := strings.Cut(path, "://"); ok {
		_, path, _ = strings.Cut(rest, "/")
	}
	var found []ID
	add := func(part string) bool {
		id, err := parseBare(part, KindBlob)
		if err == nil && !slices.Contains(found, id) {
			found = append(found, id)
		}
		return err == nil
	}
	segments := strings.Split(path, "/")
	for i, segment := range segments {
		// The last parts of these two routes are a file's name, which may look like the ID of another blob.
		if i > 0 && segments[i-1] == "v1" && segment == "tickets" {
			return ID{}, errors.New("it is a link with a ticket, which shows no ID; `walrus list-blobs` has the IDs by name")
		} else if i > 0 && segments[i-1] == "v1" && segment == "files" && i+1 < len(segments) {
			return parseBare(segments[i+1], KindBlob)
		}
		if !add(segment) || i == 0 || len(found) > 1 {
			continue
		}
		kind := map[string]Kind{"by-quilt-id": KindQuiltFile, "folders": KindFolderFile}[segments[i-1]]
		if name := strings.Join(segments[i+1:], "/"); kind != 0 && name != "" {
			if found[0].Kind != KindBlob {
				return ID{}, errors.New("the URL names a file within an object; give the object ID alone")
			}
			if unescaped, err := url.PathUnescape(name); err == nil {
				name = unescaped
			}
			return ID{Kind: kind, Blob: found[0].Blob, Name: name}, nil
		}
	}
	if len(found) == 0 {
		for _, part := range strings.FieldsFunc(query, func(r rune) bool { return strings.ContainsRune("&=,", r) }) {
			add(part)
		}
	}
	switch len(found) {
	case 0:
		return ID{}, errors.New("it is a URL with no whole ID in it")
	case 1:
		return found[0], nil
	}
	return ID{}, fmt.Errorf("it is a URL with %d IDs in it; give one of them", len(found))
}
