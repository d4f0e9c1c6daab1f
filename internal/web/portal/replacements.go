package portal

import (
	"fmt"
	"html/template"
	"io"
	"maps"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"

	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
)

const (
	layoutFile   = "layout.html"
	maxLookFiles = 100
)

// plainFileName needs no escaping in a URL.
var plainFileName = regexp.MustCompile(`^[A-Za-z0-9._-]+$`)

// useTemplates takes pages, and the files that they link to, from a directory.
func (l *Look) useTemplates(dir string) error {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return fmt.Errorf("%w; name a directory that the user who runs Caddy can read", err)
	}
	if len(entries) > maxLookFiles {
		return fmt.Errorf("%s holds more than %d files", dir, maxLookFiles)
	}
	texts := map[string]string{}
	for _, entry := range entries {
		if err := l.useFile(dir, entry.Name(), texts); err != nil {
			return err
		}
	}
	if len(texts) == 0 {
		return fmt.Errorf("%s holds no template; the names are %s", dir, templateNames())
	}
	l.templates = map[string]*messages.Template{}
	for _, name := range slices.Sorted(maps.Keys(pageTypes)) {
		l.templates[name], err = l.buildPage(name, texts)
		if err != nil {
			return fmt.Errorf("in %s: %w", dir, err)
		}
	}
	return nil
}

func templateNames() string {
	return layoutFile + ", " + strings.Join(slices.Sorted(maps.Keys(pageTypes)), ", ")
}

func (l *Look) useFile(dir, name string, texts map[string]string) (err error) {
	path, kind := filepath.Join(dir, name), extension(name)
	var content []byte
	switch {
	case strings.HasPrefix(name, ".") || kind != ".html" && kind != ".css" && mediaTypes[kind] == "":
		// An editor's leftovers, or notes.
	case kind == ".html" && name != layoutFile && pageTypes[name] == nil:
		err = fmt.Errorf("%s replaces no page; the names are %s", path, templateNames())
	case kind == ".html":
		texts[name], err = readLookText(path)
	case !plainFileName.MatchString(name) || strings.HasPrefix(name, "brand-"):
		err = fmt.Errorf("rename %s: use only ASCII letters, digits, dots, - and _, and do not start with brand-", path)
	case kind == ".css":
		var text string
		text, err = readLookText(path)
		l.add(name, cssType, []byte(text))
	default:
		content, err = readLookFile(path)
		l.add(name, mediaTypes[kind], content)
	}
	return err
}

// buildPage returns nil if neither a page nor the layout is replaced.
func (l *Look) buildPage(name string, texts map[string]string) (*messages.Template, error) {
	_, newLayout := texts[layoutFile]
	_, newPage := texts[name]
	if !newLayout && !newPage {
		return nil, nil
	}
	built, err := messages.NewTemplate(layoutFile, l.functions, func(t *template.Template) error { return parsePage(t, name, texts) })
	if err != nil {
		return nil, err
	}
	// The template runs with every field set and with none, to reach both sides of its conditions.
	full := reflect.New(pageTypes[name]).Elem()
	fillSample(full, 6)
	english := new(messages.Localizer)
	for _, sample := range []view{
		{Frame: l.frame("Sample"), Notice: "Sample", Console: ConsolePath, Page: full.Interface()},
		{Frame: l.frame("Sample"), Page: reflect.Zero(pageTypes[name]).Interface()},
	} {
		if err := built.Execute(io.Discard, english, layoutFile, sample); err != nil {
			return nil, fmt.Errorf("trying %s with sample data: %w", name, err)
		}
	}
	return built, nil
}

// parsePage reads the built-in layout first, so that a replacement need not repeat its blocks.
func parsePage(t *template.Template, name string, texts map[string]string) error {
	_, err := t.ParseFS(files, "templates/"+layoutFile)
	if layout, replaced := texts[layoutFile]; err == nil && replaced {
		_, err = t.Parse(layout)
	}
	if text, replaced := texts[name]; err == nil && replaced {
		_, err = t.New(name).Parse(text)
	} else if err == nil {
		_, err = t.ParseFS(files, "templates/"+name)
	}
	if err != nil {
		return err
	}
	for _, block := range []string{"title", "body"} {
		if t.Lookup(block) == nil {
			return fmt.Errorf(`%s:1: it needs {{define %q}} ... {{end}}`, name, block)
		}
	}
	return nil
}

// fillSample gives everything that a template could reach a value other than zero.
func fillSample(v reflect.Value, depth int) {
	switch kind := v.Kind(); {
	case depth == 0:
	case kind == reflect.Struct:
		for i := range v.NumField() {
			fillSample(v.Field(i), depth-1)
		}
	case !v.CanSet():
	case kind == reflect.String:
		v.SetString("https://sample.example")
	case kind == reflect.Bool:
		v.SetBool(true)
	case v.CanInt():
		v.SetInt(1)
	case kind == reflect.Pointer:
		v.Set(reflect.New(v.Type().Elem()))
		fillSample(v.Elem(), depth)
	case kind == reflect.Slice:
		v.Set(reflect.MakeSlice(v.Type(), 2, 2))
		fillSample(v.Index(0), depth-1)
		fillSample(v.Index(1), depth-1)
	case kind == reflect.Map:
		key, value := reflect.New(v.Type().Key()).Elem(), reflect.New(v.Type().Elem()).Elem()
		fillSample(key, depth-1)
		fillSample(value, depth-1)
		v.Set(reflect.MakeMap(v.Type()))
		v.SetMapIndex(key, value)
	}
}
