package main

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
)

const (
	markUTF8    = "\xef\xbb\xbf"
	markUTF16LE = "\xff\xfe"
	markUTF16BE = "\xfe\xff"
)

// splitter cuts a stream into messages: lines of text, or any bytes between NULs.
type splitter struct {
	scanner *bufio.Scanner
	nul     bool
	limit   sizeLimit
	number  int // of the message last asked for
}

func newSplitter(r io.Reader, nul bool, limit sizeLimit) *splitter {
	s := &splitter{scanner: bufio.NewScanner(r), nul: nul, limit: limit}
	// The limit keeps an endless line from filling memory.
	s.scanner.Buffer(nil, max(limit.bytes+len(markUTF8+"\r\n"), bufio.MaxScanTokenSize))
	s.scanner.Split(s.split)
	return s
}

func (s *splitter) split(data []byte, atEOF bool) (advance int, token []byte, err error) {
	end := byte(0)
	if !s.nul {
		end = '\n'
	}
	token, _, ended := bytes.Cut(data, []byte{end})
	if len(data) == 0 || !ended && !atEOF {
		return 0, nil, nil
	}
	advance = min(len(token)+1, len(data))
	if s.nul {
		return advance, token, nil
	}
	if s.number == 1 {
		if bytes.HasPrefix(token, []byte(markUTF16LE)) || bytes.HasPrefix(token, []byte(markUTF16BE)) {
			return 0, nil, errors.New("it is UTF-16: convert it to UTF-8, or send bytes with -0")
		}
		if token = bytes.TrimPrefix(token, []byte(markUTF8)); len(token) == 0 && !ended {
			return advance, nil, nil
		}
	}
	if ended {
		token = bytes.TrimSuffix(token, []byte("\r"))
	}
	return advance, token, nil
}

// next returns a message that is valid until the next call, or io.EOF.
func (s *splitter) next() ([]byte, error) {
	s.number++
	// After a failed read the scanner still offers the piece before it, which is no whole message.
	found, err := s.scanner.Scan(), s.scanner.Err()
	switch {
	case errors.Is(err, bufio.ErrTooLong) || found && len(s.scanner.Bytes()) > s.limit.bytes:
		return nil, s.limit.exceeded()
	case err != nil:
		return nil, err
	case !found:
		return nil, io.EOF
	}
	return s.scanner.Bytes(), nil
}

// position names the message last asked for.
func (s *splitter) position() string {
	if s.nul {
		return fmt.Sprintf("message %d of standard input", s.number)
	}
	return fmt.Sprintf("line %d of standard input", s.number)
}
