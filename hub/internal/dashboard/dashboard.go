// Package dashboard holds the hub's web pages. Mount [Assets] at /assets/ and
// [ServeApp] at /dashboard, and call [ServeLanding] for those who are not signed in.
//
// The pages are static, load nothing from outside and get all their data from
// the API, so this package decides nothing about who may see what.
package dashboard

import (
	"bytes"
	"crypto/sha256"
	"embed"
	"fmt"
	"html/template"
	"mime"
	"net/http"
	"path"
	"time"
)

//go:embed assets pages
var files embed.FS

var pages = template.Must(template.ParseFS(files, "pages/*.html"))

// policy allows no inline script or style. With trusted types required and none
// allowed, even our own scripts cannot turn text into markup.
const policy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' data:; connect-src 'self'; " +
	"form-action 'self'; base-uri 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"

func secure(header http.Header) {
	header.Set("Content-Security-Policy", policy)
	header.Set("X-Content-Type-Options", "nosniff")
	header.Set("Referrer-Policy", "same-origin")
	header.Set("Cross-Origin-Opener-Policy", "same-origin")
	header.Set("Cross-Origin-Resource-Policy", "same-origin")
}

// Assets serves the scripts and styles, by the last element of the request's path.
func Assets() http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		name := path.Base(r.URL.Path)
		content, err := files.ReadFile("assets/" + name)
		if err != nil {
			http.NotFound(w, r)
			return
		}
		secure(w.Header())
		w.Header().Set("Content-Type", contentType(name))
		// Checked at each use, so that an upgrade shows at once.
		w.Header().Set("Cache-Control", "no-cache")
		w.Header().Set("ETag", fmt.Sprintf(`"%.12x"`, sha256.Sum256(content)))
		http.ServeContent(w, r, name, time.Time{}, bytes.NewReader(content))
	})
}

func contentType(name string) string {
	// A host's own table of types may be wrong for this one, and browsers then refuse the module.
	if path.Ext(name) == ".js" {
		return "text/javascript; charset=utf-8"
	}
	return mime.TypeByExtension(path.Ext(name))
}

// ServeApp serves the dashboard's one page.
func ServeApp(w http.ResponseWriter, _ *http.Request) { render(w, http.StatusOK, "app.html", nil) }

// Landing is the page for those who are not signed in.
type Landing struct {
	// Root is the path of the dashboard's root, ending in a slash.
	Root string
	// Provider names where people sign in. It is empty on a hub in local mode.
	Provider string
	// Problem says why a sign-in failed.
	Problem string
}

// ServeLanding serves the sign-in page with that status.
func ServeLanding(w http.ResponseWriter, status int, page Landing) {
	render(w, status, "landing.html", page)
}

func render(w http.ResponseWriter, status int, name string, data any) {
	secure(w.Header())
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.Header().Set("Cache-Control", "no-store")
	w.WriteHeader(status)
	_ = pages.ExecuteTemplate(w, name, data) // It fails only if the browser has gone.
}
