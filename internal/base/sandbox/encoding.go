package sandbox

import (
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"net/netip"
	"net/url"
	"strings"

	"go.starlark.net/starlark"
)

// data is an argument that may be a string or bytes.
type data []byte

func (d *data) Unpack(value starlark.Value) error {
	if starlark.Len(value) > maxValueBytes {
		return fmt.Errorf("it is longer than %d bytes", maxValueBytes)
	}
	switch value := value.(type) {
	case starlark.String:
		*d = []byte(value)
	case starlark.Bytes:
		*d = []byte(value)
	default:
		return fmt.Errorf("got %s, want string or bytes", value.Type())
	}
	return nil
}

// converter is a built-in from one text to another. A Starlark string can hold
// any bytes, so decoded data is a string too, and compares equal to one.
func converter(convert func([]byte) (string, error)) Func {
	return func(_ *starlark.Thread, args starlark.Tuple, kwargs []starlark.Tuple) (starlark.Value, error) {
		var input data
		if err := starlark.UnpackArgs("", args, kwargs, "data", &input); err != nil {
			return nil, err
		}
		output, err := convert(input)
		return starlark.String(output), err
	}
}

func encoder(encode func([]byte) string) Func {
	return converter(func(input []byte) (string, error) { return encode(input), nil })
}

var base64Module = Module("base64", map[string]Func{
	"encode":     encoder(base64.StdEncoding.EncodeToString),
	"encode_url": encoder(base64.RawURLEncoding.EncodeToString),
	"decode": converter(func(input []byte) (string, error) {
		output, err := base64.RawStdEncoding.DecodeString(strings.NewReplacer("-", "+", "_", "/").Replace(strings.TrimRight(string(input), "=\r\n")))
		if err != nil {
			return "", errors.New("the text is not Base64")
		}
		return string(output), nil
	}),
})

var hexModule = Module("hex", map[string]Func{
	"encode": encoder(hex.EncodeToString),
	"decode": converter(func(input []byte) (string, error) {
		output, err := hex.DecodeString(string(input))
		if err != nil {
			return "", errors.New("the text is not pairs of hexadecimal digits")
		}
		return string(output), nil
	}),
})

var escape = encoder(func(input []byte) string { return escapeURL(string(input)) })

// escapeURL suits both a segment of a path and a value in a query.
func escapeURL(text string) string { return strings.ReplaceAll(url.QueryEscape(text), "+", "%20") }

func networkContains(_ *starlark.Thread, args starlark.Tuple, kwargs []starlark.Tuple) (starlark.Value, error) {
	var network, address string
	if err := starlark.UnpackArgs("", args, kwargs, "network", &network, "address", &address); err != nil {
		return nil, err
	}
	prefix, err := parseNetwork(network)
	if err != nil {
		return nil, err
	}
	// Fail here. Returning False would take a user past a list of barred networks.
	ip, err := netip.ParseAddr(address)
	if err != nil {
		return nil, fmt.Errorf("%q is not an IP address", address)
	}
	return starlark.Bool(prefix.Contains(ip.Unmap().WithZone(""))), nil
}

func parseNetwork(text string) (netip.Prefix, error) {
	prefix, err := netip.ParsePrefix(text)
	if err != nil {
		return prefix, fmt.Errorf("%q is not a network such as 10.0.0.0/8", text)
	}
	return prefix, nil
}
