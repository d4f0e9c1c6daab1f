package api

import (
	"fmt"
	"go/format"
	"go/types"
	"maps"
	"slices"
	"strings"
)

// declarations writes all that a package exports as one Go file.
func declarations(pkg *types.Package) ([]byte, error) {
	w := &writer{pkg: pkg, imports: map[string]string{}}
	for _, name := range pkg.Scope().Names() {
		if object := pkg.Scope().Lookup(name); object.Exported() {
			w.objects = append(w.objects, object)
		}
	}
	var body strings.Builder
	for i := 0; i < len(w.objects); i++ { // the list grows on the way
		fmt.Fprintln(&body, w.declaration(w.objects[i]))
	}
	head := "package " + pkg.Name() + "\n"
	for _, name := range slices.Sorted(maps.Keys(w.imports)) {
		if isInternal(w.imports[name]) {
			return nil, fmt.Errorf("%s exposes a type of %s, whose changes would go unnoticed", pkg.Path(), w.imports[name])
		}
		head += fmt.Sprintf("import %s %q\n", name, w.imports[name])
	}
	return format.Source([]byte(head + body.String()))
}

type writer struct {
	pkg     *types.Package
	objects []types.Object
	imports map[string]string // paths by name
}

func (w *writer) qualifier(pkg *types.Package) string {
	if pkg == w.pkg {
		return ""
	}
	name := pkg.Name()
	for w.imports[name] != "" && w.imports[name] != pkg.Path() {
		name += "_"
	}
	w.imports[name] = pkg.Path()
	return name
}

func (w *writer) typeName(t types.Type) string { return types.TypeString(t, w.qualifier) }

func (w *writer) signature(function types.Object) string {
	return function.Name() + strings.TrimPrefix(w.typeName(function.Type()), "func")
}

func (w *writer) declaration(object types.Object) string {
	name := object.Name()
	switch object := object.(type) {
	case *types.Const:
		if basic, ok := object.Type().(*types.Basic); ok && basic.Info()&types.IsUntyped != 0 {
			return fmt.Sprintf("const %s = %s", name, object.Val().ExactString())
		}
		return fmt.Sprintf("const %s %s = %s", name, w.typeName(object.Type()), object.Val().ExactString())
	case *types.Var:
		return fmt.Sprintf("var %s %s", name, w.typeName(object.Type()))
	case *types.Func:
		return "func " + w.signature(object)
	}
	named, ok := object.Type().(*types.Named)
	if !ok {
		return fmt.Sprintf("type %s = %s", name, w.typeName(types.Unalias(object.Type())))
	}
	text := fmt.Sprintf("type %s %s", name, w.definition(named.Underlying()))
	for method := range named.Methods() {
		if method.Exported() {
			text += fmt.Sprintf("\nfunc (%s) %s", w.typeName(method.Signature().Recv().Type()), w.signature(method))
		}
	}
	return text
}

func (w *writer) definition(t types.Type) string {
	switch t := t.(type) {
	case *types.Struct:
		return "struct {\n" + w.fields(t) + "}"
	case *types.Interface:
		text := "interface {\n"
		for method := range t.Methods() {
			text += w.signature(method) + "\n"
		}
		return text + "}"
	}
	return w.typeName(t)
}

// fields leaves out the unexported ones, but keeps their effect on whether == works.
func (w *writer) fields(t *types.Struct) (text string) {
	for field := range t.Fields() {
		switch {
		case field.Embedded():
			w.include(field.Type())
			text += w.typeName(field.Type()) + "\n"
		case field.Exported():
			text += field.Name() + " " + w.typeName(field.Type()) + "\n"
		}
	}
	if !types.Comparable(t) {
		text += "_ func()\n"
	}
	return text
}

// include adds an unexported type that is embedded, since its fields and methods show.
func (w *writer) include(t types.Type) {
	if pointer, ok := t.(*types.Pointer); ok {
		t = pointer.Elem()
	}
	if named, ok := t.(*types.Named); ok && named.Obj().Pkg() == w.pkg && !slices.Contains(w.objects, types.Object(named.Obj())) {
		w.objects = append(w.objects, named.Obj())
	}
}
