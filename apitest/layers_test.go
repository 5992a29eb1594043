package apitest

import (
	"go/ast"
	"go/build"
	"go/importer"
	"go/parser"
	"go/token"
	"go/types"
	"io"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq/internal/testproc"
)

// core is the root and the packages that were made to be read with it.
var core = []string{".", "internal/futex", "internal/peer", "internal/sleep", "internal/waitlist", "internal/watch"}

// fileUses returns, for each source file of a package, the others whose declarations it uses.
func fileUses(t *testing.T, dir string, compiled map[string]string) map[string][]string {
	found, err := build.ImportDir(dir, 0)
	require.NoError(t, err)
	fset := token.NewFileSet()
	var files []*ast.File
	for _, name := range found.GoFiles {
		file, err := parser.ParseFile(fset, filepath.Join(dir, name), nil, 0)
		require.NoError(t, err)
		files = append(files, file)
	}
	exports := importer.ForCompiler(fset, "gc", func(path string) (io.ReadCloser, error) {
		return os.Open(compiled[path])
	})
	info := types.Info{Uses: map[*ast.Ident]types.Object{}}
	pkg, err := (&types.Config{Importer: exports}).Check(found.Name, fset, files, &info)
	require.NoError(t, err)
	uses := map[string][]string{}
	for use, object := range info.Uses {
		if object.Pkg() == pkg {
			from, to := fset.File(use.Pos()).Name(), fset.File(object.Pos()).Name()
			if from != to && !slices.Contains(uses[from], to) {
				uses[from] = append(uses[from], to)
			}
		}
	}
	return uses
}

// tangle returns the files that are in a cycle, or lead to one.
func tangle(uses map[string][]string) map[string][]string {
	for size := -1; len(uses) != size; {
		size = len(uses)
		maps.DeleteFunc(uses, func(_ string, used []string) bool {
			return !slices.ContainsFunc(used, func(file string) bool { return uses[file] != nil })
		})
	}
	return uses
}

func TestNoFilesOfTheCoreDependOnEachOther(t *testing.T) {
	needKernel(t, "Go toolchain")
	_, err := exec.LookPath("go")
	testproc.Need(t, "the go command", err)
	t.Parallel()
	require.Len(t, tangle(map[string][]string{"a": {"b"}, "b": {"a", "c"}, "c": {"d"}}), 2)
	list, err := exec.Command("go", "list", "-export", "-deps", "-f", "{{.ImportPath}} {{.Export}}", "..").Output()
	require.NoError(t, err)
	compiled := map[string]string{}
	for line := range strings.Lines(string(list)) {
		path, file, _ := strings.Cut(strings.TrimSuffix(line, "\n"), " ")
		compiled[path] = file
	}
	require.NotEmpty(t, fileUses(t, "..", compiled))
	for _, dir := range core {
		assert.Empty(t, tangle(fileUses(t, filepath.Join("..", dir), compiled)), dir)
	}
}
