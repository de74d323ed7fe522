package gateway

import (
	"html/template"
	"io/fs"
	"net/url"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/walrusd/walrusd/client/folder"
)

var listingPage = template.Must(template.New("listing").Parse(`<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="color-scheme" content="light dark">
<title>{{.Title}}</title>
<style>body{font-family:system-ui,sans-serif;margin:2em}td,th{padding:.15em 2em .15em 0;text-align:left}.n{text-align:right}</style>
<h1>{{.Title}}</h1>
<table>
<tr><th>Name<th class="n">Bytes<th>Modified (UTC)
{{if .Up}}<tr><td><a href="../">../</a><td><td>
{{end}}{{range .Rows}}<tr><td>{{if .Link}}<a href="{{.Link}}">{{.Text}}</a>{{else}}{{.Text}}{{end}}<td class="n">{{.Size}}<td>{{.Modified}}
{{end}}</table>
{{if .Next}}<p><a href="{{.Next}}" rel="next">More</a>
{{end}}</html>
`))

type listing struct {
	Title, Next string
	Up          bool
	Rows        []listingRow
}

type listingRow struct {
	Text, Link, Size, Modified string

	name string
}

func newListingRow(name string, e folder.Entry) listingRow {
	// With "./" before it, no name can be taken for a scheme or a host.
	row := listingRow{name: name, Text: shown(name), Link: "./" + url.PathEscape(name), Modified: e.ModTime.UTC().Format(time.DateTime)}
	switch e.Mode.Type() {
	case fs.ModeDir:
		row.Text, row.Link = row.Text+"/", row.Link+"/"
	case fs.ModeSymlink:
		row.Text, row.Link = row.Text+" → "+shown(e.Target), ""
	default:
		row.Size = strconv.FormatInt(e.Size, 10)
	}
	return row
}

// shown replaces what is not UTF-8, or could reorder or hide the text around it.
func shown(name string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsGraphic(r) {
			return r
		}
		return unicode.ReplacementChar
	}, name)
}
