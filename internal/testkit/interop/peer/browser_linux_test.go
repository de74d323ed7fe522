//go:build interop

package peer

import (
	"bytes"
	"io"
	"mime/multipart"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/testkit/interop"
)

func TestPageStoresAndReadsInChromium(t *testing.T) {
	network := start(t, 4, 49)
	ours, theirs := random(1, 300_000), random(2, 300_001)
	stored, err := network.client.Store(t.Context(), bytes.NewReader(ours), int64(len(ours)), client.StoreOptions{})
	check(t, err)

	site := buildPage(t)
	check(t, os.Rename(network.allowedWallet(), filepath.Join(site, "wallet")))
	check(t, os.WriteFile(filepath.Join(site, "file"), theirs, 0o600))
	report := visit(t, site, url.Values{"address": {network.address(3, true)}, "blob": {stored.ID.String()}})
	if len(report.File["saved"]) == 0 {
		t.Fatalf("the page says %q", report.Value)
	}

	saved, err := report.File["saved"][0].Open()
	check(t, err)
	if read, err := io.ReadAll(saved); err != nil || !bytes.Equal(read, ours) {
		t.Errorf("the page read other bytes than the client stored: %v", err)
	}
	id, err := codec.ParseBlobID(strings.TrimPrefix(report.Value["store"][0], "Stored "))
	if err != nil {
		t.Fatalf("the page says %q", report.Value)
	}
	var got bytes.Buffer
	check(t, network.client.Read(t.Context(), id, &got))
	if !bytes.Equal(got.Bytes(), theirs) {
		t.Error("the client read other bytes than the page stored")
	}
}

// buildPage returns a directory with the bundled page, to which testdata/user.js is added.
func buildPage(t *testing.T) (site string) {
	source, err := interop.Dir("peer")
	check(t, err)
	site = t.TempDir()
	npm := exec.Command("npm", "run", "build", "--no-update-notifier", "--", "--outdir="+site)
	npm.Dir = source
	if output, err := npm.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	check(t, os.CopyFS(site, os.DirFS("testdata")))
	page, err := os.ReadFile(filepath.Join(site, "index.html"))
	check(t, err)
	check(t, os.WriteFile(filepath.Join(site, "index.html"), append(page, `<script type="module" src="user.js"></script>`...), 0o600))
	return site
}

// visit opens the site in headless Chromium, and returns the form that its page posts.
func visit(t *testing.T, site string, query url.Values) *multipart.Form {
	reports, routes := make(chan *multipart.Form, 1), http.NewServeMux()
	routes.Handle("GET /", http.FileServer(http.Dir(site)))
	routes.HandleFunc("POST /report", func(_ http.ResponseWriter, r *http.Request) {
		if r.ParseMultipartForm(1<<20) == nil {
			reports <- r.MultipartForm
		}
	})
	server := httptest.NewServer(routes)
	defer server.Close()

	// Its helper processes may write there for a moment after the kill, which t.TempDir would take for a failure.
	profile, err := os.MkdirTemp("", "chromium")
	check(t, err)
	defer os.RemoveAll(profile)
	chromium := exec.Command("chromium", "--headless", "--no-sandbox", "--disable-gpu", "--disable-quic", "--no-first-run",
		"--disable-background-networking", "--disable-component-update", "--disable-sync",
		"--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--user-data-dir="+profile, server.URL+"/?"+query.Encode())
	chromium.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	check(t, chromium.Start())
	defer func() {
		_ = syscall.Kill(-chromium.Process.Pid, syscall.SIGKILL)
		_ = chromium.Wait()
	}()
	select {
	case report := <-reports:
		return report
	case <-time.After(3 * time.Minute):
		t.Fatal("the page has not reported")
		return nil
	}
}
