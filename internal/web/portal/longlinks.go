package portal

import (
	"bytes"
	"compress/flate"
	"encoding/base64"
	"io"
	"net/url"
	"strings"
	"sync"

	"github.com/gatehouse-auth/gatehouse/internal/core/site"
)

// Escaping a link for a query can treble its length, and proxies refuse a request line of
// more than about 8 KiB. So a long link is compressed, which leaves it no longer than
// about its own length.
const (
	maxEscapedLinkBytes = 2000

	// packedMark begins a compressed link. No path or URL begins with it.
	packedMark = "~"
)

// A compressor takes about a megabyte, and anyone can ask for a long link.
var compressors = sync.Pool{New: func() any {
	compressor, _ := flate.NewWriter(nil, flate.DefaultCompression) // the level is valid
	return compressor
}}

// packLink returns a link as the parameter next carries it.
func packLink(link string) string {
	escaped := len(url.QueryEscape(link))
	if escaped <= maxEscapedLinkBytes {
		return link
	}
	var compressed bytes.Buffer
	compressor := compressors.Get().(*flate.Writer)
	defer compressors.Put(compressor)
	compressor.Reset(&compressed)
	_, _ = io.WriteString(compressor, link) // a buffer does not fail
	_ = compressor.Close()
	if packed := packedMark + base64.RawURLEncoding.EncodeToString(compressed.Bytes()); len(packed) < escaped {
		return packed
	}
	return link
}

// unpackLink undoes packLink. It returns "" for a damaged link.
func unpackLink(text string) string {
	packed, ok := strings.CutPrefix(text, packedMark)
	if !ok {
		return text
	}
	compressed := base64.NewDecoder(base64.RawURLEncoding, strings.NewReader(packed))
	link, err := io.ReadAll(io.LimitReader(flate.NewReader(compressed), site.MaxTargetBytes+1))
	if err != nil {
		return ""
	}
	return string(link)
}
