package ldapbackend

import (
	"bytes"
	"crypto/tls"
	"io"
	"net"
	"testing"
)

func TestLittleIsReadFromAServerThatHasNotProvedItself(t *testing.T) {
	ours, theirs := net.Pipe()
	read := make(chan int, 1)
	go func() {
		defer theirs.Close()
		_, _ = io.ReadFull(theirs, make([]byte, len(startTLSRequest)))
		// An open sequence of empty strings.
		n, _ := theirs.Write(append([]byte{0x30, 0x80}, bytes.Repeat([]byte{0x04, 0}, 32<<10)...))
		read <- n
	}()
	_, err := secure(t.Context(), ours, endpoint{tls: new(tls.Config), startTLS: true})
	ours.Close()
	if n := <-read; err == nil || n > 4<<10 {
		t.Errorf("read %d bytes: %v", n, err)
	}
}
