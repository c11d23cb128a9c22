// Package web serves the web view and the OpenAPI document. Both are static and need no token: the view
// asks its user for one, and calls the REST API as any client does.
package web

import (
	"embed"
	"io/fs"
	"net/http"

	"github.com/metalrun/metalrun/gen/openapi"
)

//go:embed static
var static embed.FS

// policy lets a page load and call only this server, and has the browser refuse markup made from text.
const policy = "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; " +
	"require-trusted-types-for 'script'"

// Mount adds the routes.
func Mount(mux *http.ServeMux) {
	files, _ := fs.Sub(static, "static") // the name is valid
	pages := http.StripPrefix("/ui", http.FileServerFS(files))
	mux.HandleFunc("GET /ui/", func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Security-Policy", policy)
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Cache-Control", "no-cache")
		pages.ServeHTTP(w, r)
	})
	mux.Handle("GET /{$}", http.RedirectHandler("/ui/", http.StatusFound))
	mux.HandleFunc("GET /openapi.json", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		_, _ = w.Write(openapi.Document)
	})
}
