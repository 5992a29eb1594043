package main

import (
	"errors"
	"io"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/stretchr/testify/assert"
)

func splitAll(r io.Reader, nul bool) (messages []string, err error) {
	for s := newSplitter(r, nul, sizeLimit{bytes: 4}); ; {
		message, err := s.next()
		if err != nil {
			return messages, err
		}
		messages = append(messages, string(message))
	}
}

func TestSplitter(t *testing.T) {
	for _, c := range []struct {
		input string
		nul   bool
		want  []string
		end   string
	}{
		{input: "", end: "EOF"},
		{input: "\n", want: []string{""}, end: "EOF"},
		{input: "a\r\n\r\n b \nc\rd", want: []string{"a", "", " b ", "c\rd"}, end: "EOF"},
		{input: "a\x00\xff\n", want: []string{"a\x00\xff"}, end: "EOF"},
		{input: markUTF8, end: "EOF"},
		{input: markUTF8 + "abcd\r\n" + markUTF8, want: []string{"abcd", markUTF8}, end: "EOF"},
		{input: markUTF16LE + "a\x00\n\x00", end: "UTF-16"},
		{input: markUTF16BE + "\x00a\x00\n", end: "UTF-16"},
		{input: "a\nabcde\nb\n", want: []string{"a"}, end: "limit of 4 bytes"},
		{input: markUTF8 + "\x00a\r\n\x00\x00b", nul: true, want: []string{markUTF8, "a\r\n", "", "b"}, end: "EOF"},
	} {
		got, err := splitAll(iotest.OneByteReader(strings.NewReader(c.input)), c.nul)
		assert.Equal(t, c.want, got, "%q", c.input)
		assert.ErrorContains(t, err, c.end, "%q", c.input)
	}
}

func TestSplitterSendsNoPieceOfALine(t *testing.T) {
	failure := errors.New("the disk failed")
	got, err := splitAll(io.MultiReader(strings.NewReader("a\nhal"), iotest.ErrReader(failure)), false)
	assert.Equal(t, []string{"a"}, got)
	assert.ErrorIs(t, err, failure)
}
