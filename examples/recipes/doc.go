// Package recipes is the code of docs/recipes.md, to be copied. Its tests run each
// recipe between real processes, kill them, and check that the page shows this very code.
package recipes
