package main

import (
	"encoding/binary"
	"fmt"
)

// letter fills buf, which has at least 16 bytes, so that readLetter can tell if it is torn or cut.
func letter(buf []byte, lane int, serial uint64) []byte {
	binary.LittleEndian.PutUint64(buf, serial)
	binary.LittleEndian.PutUint32(buf[8:], uint32(lane))
	binary.LittleEndian.PutUint32(buf[12:], uint32(len(buf)))
	for i := 16; i < len(buf); i++ {
		buf[i] = byte(serial*31) + byte(lane*97+i)
	}
	return buf
}

func readLetter(body []byte) (lane int, serial uint64, err error) {
	if len(body) >= 16 {
		lane, serial = int(binary.LittleEndian.Uint32(body[8:])), binary.LittleEndian.Uint64(body)
		if string(body) == string(letter(make([]byte, len(body)), lane, serial)) {
			return lane, serial, nil
		}
	}
	return 0, 0, fmt.Errorf("a letter is torn: %x", body)
}
