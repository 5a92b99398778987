package api

import (
	"fmt"
	"go/ast"
	"go/constant"
	"go/parser"
	"go/token"
	"go/types"
	"strings"
	"testing"
)

// A comparison finds the changes that could break a program. It follows aliases and fields into internal packages,
// whose types such a program can use without naming them, and which may move or be renamed.
type comparison struct {
	module string
	// successors has the type that has taken each old one's place. It must have done so everywhere.
	successors map[*types.TypeName]*types.TypeName
	changes    []string
}

func newComparison(module string) *comparison {
	return &comparison{module: module, successors: map[*types.TypeName]*types.TypeName{}}
}

func (c *comparison) inModule(path string) bool { return strings.HasPrefix(path+"/", c.module+"/") }

func (c *comparison) report(format string, args ...any) {
	c.changes = append(c.changes, fmt.Sprintf(format, args...))
}

// packages returns the number of names that it has compared.
func (c *comparison) packages(before, after *types.Package) (names int) {
	for _, name := range before.Scope().Names() {
		if token.IsExported(name) {
			c.objects(before.Path()+"."+name, before.Scope().Lookup(name), after.Scope().Lookup(name))
			names++
		}
	}
	return names
}

func (c *comparison) objects(name string, before, after types.Object) {
	switch {
	case after == nil:
		c.report("%s is gone", name)
	case fmt.Sprintf("%T", before) != fmt.Sprintf("%T", after) || !c.same(before.Type(), after.Type()):
		c.report("%s was `%v`, and is `%v`", name, before, after)
	default:
		if old, ok := before.(*types.Const); ok && !constant.Compare(old.Val(), token.EQL, after.(*types.Const).Val()) {
			c.report("%s was %v, and is %v", name, old.Val(), after.(*types.Const).Val())
		}
	}
}

func (c *comparison) same(before, after types.Type) bool {
	after = types.Unalias(after)
	switch old := types.Unalias(before).(type) {
	case *types.Named:
		now, ok := after.(*types.Named)
		return ok && c.sameNamed(old, now)
	case *types.Pointer:
		now, ok := after.(*types.Pointer)
		return ok && c.same(old.Elem(), now.Elem())
	case *types.Slice:
		now, ok := after.(*types.Slice)
		return ok && c.same(old.Elem(), now.Elem())
	case *types.Array:
		now, ok := after.(*types.Array)
		return ok && old.Len() == now.Len() && c.same(old.Elem(), now.Elem())
	case *types.Chan:
		now, ok := after.(*types.Chan)
		return ok && old.Dir() == now.Dir() && c.same(old.Elem(), now.Elem())
	case *types.Map:
		now, ok := after.(*types.Map)
		return ok && c.same(old.Key(), now.Key()) && c.same(old.Elem(), now.Elem())
	case *types.Signature:
		now, ok := after.(*types.Signature)
		return ok && old.Variadic() == now.Variadic() && c.same(old.Params(), now.Params()) && c.same(old.Results(), now.Results())
	case *types.Tuple:
		now := after.(*types.Tuple)
		return all(old.Len(), now.Len(), func(i int) bool { return c.same(old.At(i).Type(), now.At(i).Type()) })
	case *types.Struct:
		now, ok := after.(*types.Struct)
		return ok && all(old.NumFields(), now.NumFields(), func(i int) bool { return c.sameMember(old.Field(i), now.Field(i)) })
	case *types.Interface: // a new method would break those who implement it
		now, ok := after.(*types.Interface)
		return ok && all(old.NumMethods(), now.NumMethods(), func(i int) bool { return c.sameMember(old.Method(i), now.Method(i)) })
	case *types.TypeParam:
		now, ok := after.(*types.TypeParam)
		return ok && old.Index() == now.Index()
	}
	return types.Identical(types.Unalias(before), after)
}

// all tells whether two lists are equally long, and the same at each place.
func all(before, after int, same func(i int) bool) bool {
	for i := range min(before, after) {
		if !same(i) {
			return false
		}
	}
	return before == after
}

func (c *comparison) sameMember(before, after types.Object) bool {
	return before.Name() == after.Name() && c.same(before.Type(), after.Type())
}

func (c *comparison) sameNamed(before, after *types.Named) bool {
	if !all(before.TypeArgs().Len(), after.TypeArgs().Len(), func(i int) bool { return c.same(before.TypeArgs().At(i), after.TypeArgs().At(i)) }) {
		return false
	}
	old, now := before.Obj(), after.Obj()
	if old.Pkg() == nil || !c.inModule(old.Pkg().Path()) {
		return before.Origin().String() == after.Origin().String()
	}
	if c.successors[old] == nil {
		c.successors[old] = now
		c.definitions(before.Origin(), after.Origin())
	}
	return c.successors[old] == now
}

// definitions allows a type new methods, and a struct new fields.
func (c *comparison) definitions(before, after *types.Named) {
	if fields, ok := before.Underlying().(*types.Struct); ok {
		c.fields(fields, before, after, map[*types.Struct]bool{})
	} else if !c.same(before.Underlying(), after.Underlying()) {
		c.report("%v was `%v`, and is `%v`", before, before.Underlying(), after.Underlying())
	}
	if types.Comparable(before) && !types.Comparable(after) {
		c.report("%v can no longer be compared", before)
	}
	for old, now := range map[types.Type]types.Type{before: after, types.NewPointer(before): types.NewPointer(after)} {
		for method := range types.NewMethodSet(old).Methods() {
			if name := method.Obj().Name(); token.IsExported(name) {
				found, _, _ := types.LookupFieldOrMethod(now, false, nil, name)
				c.objects(fmt.Sprintf("(%v).%s", old, name), method.Obj(), found)
			}
		}
	}
}

// fields compares those of a struct that before is, or embeds.
func (c *comparison) fields(s *types.Struct, before, after *types.Named, seen map[*types.Struct]bool) {
	seen[s] = true
	for field := range s.Fields() {
		if old, oldPath, _ := types.LookupFieldOrMethod(before, true, nil, field.Name()); field.Exported() && old == field {
			now, path, _ := types.LookupFieldOrMethod(after, true, nil, field.Name())
			c.objects(fmt.Sprintf("%v.%s", before, field.Name()), old, now)
			if len(oldPath) == 1 && len(path) > 1 {
				c.report("%v.%s has moved to an embedded struct, so a literal cannot name it", before, field.Name())
			}
		}
		inner := field.Type().Underlying()
		if pointer, ok := inner.(*types.Pointer); ok {
			inner = pointer.Elem().Underlying()
		}
		if embedded, ok := inner.(*types.Struct); ok && field.Embedded() && !seen[embedded] {
			c.fields(embedded, before, after, seen)
		}
	}
}

func TestComparison(t *testing.T) {
	check := func(source string) *types.Package {
		file, err := parser.ParseFile(files, "", "package p;"+source, 0)
		if err != nil {
			t.Fatal(err)
		}
		p, err := (&types.Config{IgnoreFuncBodies: true}).Check("p", files, []*ast.File{file}, nil)
		if err != nil {
			t.Fatal(err)
		}
		return p
	}
	for _, change := range []struct {
		before, after string
		breaks        bool
	}{
		{"type T struct{ A int; b int }", "type T struct{ C, A int }; func (T) M() {}; func F() {}", false},
		{"type t struct{ A *t }; type T = t; func F(a T) {}", "type u struct{ A *u }; type T = u; func F(b u) {}", false},
		{"type T int; func (*T) M() {}", "type T int; func (T) M() {}", false},
		{"func F() {}", "", true},
		{"func F(int) error {}", "func F(int, ...int) error {}", true},
		{"func F() map[int][]int {}", "func F() map[int][]uint {}", true},
		{"const C = 1", "const C = 2", true},
		{"const C = 1", "var C = 1", true},
		{"type T int", "type T int64", true},
		{"type t struct{ A int }; type T = t", "type t struct{ B int }; type T = t", true},
		{"type t struct{ A int }; type T struct{ *t }", "type t struct{}; type T struct{ *t }", true},
		{"type T struct{ A int }", "type t struct{ A int }; type T struct{ t }", true},
		{"type T struct{ A int }", "type T struct{ A int; b []int }", true},
		{"type T int; func (T) M() {}", "type T int; func (*T) M() {}", true},
		{"type I interface{ M() }", "type I interface{ M(); N() }", true},
		{"type A int; type B int; func F(A) {}", "type A int; type B int; func F(B) {}", true},
	} {
		c := newComparison("p")
		c.packages(check(change.before), check(change.after))
		if (len(c.changes) > 0) != change.breaks {
			t.Errorf("from `%s` to `%s`: %q", change.before, change.after, c.changes)
		}
	}
}
