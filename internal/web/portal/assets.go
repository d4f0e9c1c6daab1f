package portal

import (
	"path"

	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
)

// asset is a static file. Its path holds its hash, so it can be cached for good.
type asset struct {
	path, contentType string
	content           []byte
}

const cssType = "text/css; charset=utf-8"

var assets = map[string]asset{
	"style":  newAsset("style.css", cssType),
	"script": newAsset("script.js", "text/javascript; charset=utf-8"),
	"icon":   newAsset("icon.svg", "image/svg+xml"),
}

func newAsset(name, contentType string) asset {
	content, err := files.ReadFile("static/" + name)
	if err != nil {
		panic(err)
	}
	return assetOf(name, contentType, content)
}

func assetOf(name, contentType string, content []byte) asset {
	return asset{path.Join(Prefix, "static", secret.Hash(string(content)).String()[:12], name), contentType, content}
}

func (a asset) serve(req *request) error {
	req.w.Header().Set("Content-Type", a.contentType)
	req.w.Header().Set("X-Content-Type-Options", "nosniff")
	req.w.Header().Set("Cache-Control", "public, max-age=31536000, immutable")
	// An SVG file that is opened by itself is a document, and could hold a script.
	req.w.Header().Set("Content-Security-Policy", "default-src 'none'; style-src 'unsafe-inline'; img-src data:; sandbox")
	_, _ = req.w.Write(a.content) // fails only if the visitor has gone
	return nil
}
