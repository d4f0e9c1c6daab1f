package testenv

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"
)

// deliveryLimit bounds the wait for a message that should be on its way.
const deliveryLimit = 30 * time.Second

// SMS is a message as a phone would show it.
type SMS struct {
	From, To, Text string
}

// Kannel is a real SMS gateway, whose phone network is played by the test.
type Kannel struct {
	// URL is the sendsms endpoint.
	URL                string
	Username, Password string

	network net.Conn
	lines   *bufio.Reader
	unread  string
}

const kannelConfig = `group = core
admin-port = %d
admin-interface = 127.0.0.1
admin-password = unused
smsbox-port = %d
smsbox-interface = 127.0.0.1
box-allow-ip = 127.0.0.1

group = smsc
smsc = fake
port = %d
our-host = 127.0.0.1
connect-allow-ip = 127.0.0.1

group = smsbox
bearerbox-host = 127.0.0.1
sendsms-port = %d
sendsms-interface = 127.0.0.1

group = sendsms-user
username = %s
password = "%s"
max-messages = 10
concatenation = true
`

// StartKannel starts a gateway that lasts as long as the test.
func StartKannel(t testing.TB) *Kannel {
	t.Helper()
	programs := Need(t, "bearerbox", "smsbox")
	ports := distinctFreePorts(t, 4)
	adminPort, boxPort, networkPort, sendPort := ports[0], ports[1], ports[2], ports[3]
	k := &Kannel{
		URL:      fmt.Sprintf("http://127.0.0.1:%d/cgi-bin/sendsms", sendPort),
		Username: "gatehouse",
		Password: "p&ss+w=rd%41", // works only if it is escaped
	}
	dir := t.TempDir()
	config := writeFile(t, dir, "kannel.conf",
		fmt.Appendf(nil, kannelConfig, adminPort, boxPort, networkPort, sendPort, k.Username, k.Password))

	bearerbox := startProcess(t, filepath.Join(dir, "bearerbox.log"), exec.Command(programs[0], "-v", "1", config))
	t.Cleanup(bearerbox.stop)
	bearerbox.await(t, func() (err error) {
		k.network, err = net.Dial("tcp", fmt.Sprintf("127.0.0.1:%d", networkPort))
		return err
	})
	t.Cleanup(func() { k.network.Close() })
	k.lines = bufio.NewReader(k.network)
	// smsbox gives up if its port at bearerbox is not open yet.
	bearerbox.await(t, func() error {
		conn, err := net.Dial("tcp", fmt.Sprintf("127.0.0.1:%d", boxPort))
		if err != nil {
			return err
		}
		return conn.Close()
	})

	smsbox := startProcess(t, filepath.Join(dir, "smsbox.log"), exec.Command(programs[1], "-v", "0", config))
	t.Cleanup(smsbox.stop)
	// smsbox listens before it has joined bearerbox, and crashes on a request that
	// comes in between. Its heartbeat starts once it has joined.
	smsbox.await(t, func() error {
		if !bytes.Contains(smsbox.output(), []byte("heartbeat_thread")) {
			return errors.New("its heartbeat has not started")
		}
		return k.sendMarker()
	})
	k.readLine(t)
	return k
}

func distinctFreePorts(t testing.TB, n int) []int {
	t.Helper()
	var ports []int
	for range n {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		must(t, "finding a free port", err)
		defer listener.Close()
		ports = append(ports, listener.Addr().(*net.TCPAddr).Port)
	}
	return ports
}

// Caddyfile returns an sms option that sends through this gateway.
func (k *Kannel) Caddyfile() string {
	return fmt.Sprintf(`sms http %s {
		query username %s
		query password %s
		query from Gatehouse
		query to {sms.to}
		query text {sms.text}
		query charset UTF-8
		query coding {sms.encoding:0:2}
		query validity {sms.life_minutes}
		success_status 202
	}`, k.URL, k.Username, k.Password)
}

const kannelMarker = "marker 0 text marker"

var kannelLine = regexp.MustCompile(`^(.+?) (\+?[0-9]+) (text|ucs-2|udh (\S+) data) (.*)$`)

// Next waits for the next message that reaches the phone network. It joins the
// parts of a long one, which must not be mixed with those of another.
func (k *Kannel) Next(t testing.TB) SMS {
	t.Helper()
	var joined string
	for {
		line := k.readLine(t)
		if line == kannelMarker {
			continue
		}
		fields := kannelLine.FindStringSubmatch(line)
		if fields == nil {
			t.Fatalf("Kannel sent %q, which is no message", line)
		}
		message := SMS{From: fields[1], To: fields[2]}
		switch data := fields[5]; fields[3] {
		case "text":
			message.Text = data + k.restOfText(t)
		case "ucs-2":
			message.Text = fromUCS2(t, unescape(t, data))
		default:
			// The header ends with the number of parts, and that of this one.
			header := unescape(t, fields[4])
			parts, part := int(header[len(header)-2]), int(header[len(header)-1])
			const ucs2PartBytes = 134 // a plain part is longer, and nothing else tells them apart
			ucs2 := len(joined) == (parts-1)*ucs2PartBytes
			if joined += unescape(t, data); part < parts {
				continue
			}
			message.Text = joined
			if ucs2 {
				message.Text = fromUCS2(t, joined)
			}
		}
		return message
	}
}

// restOfText reads the further lines of a plain text. Kannel does not say how
// many there are, so a marker is sent after them.
func (k *Kannel) restOfText(t testing.TB) (rest string) {
	t.Helper()
	must(t, "sending a marker through Kannel", k.sendMarker())
	for {
		line := k.readLine(t)
		if kannelLine.MatchString(line) {
			k.unread = line
			return rest
		}
		rest += "\n" + line
	}
}

func (k *Kannel) sendMarker() error {
	query := url.Values{"username": {k.Username}, "password": {k.Password}, "from": {"marker"}, "to": {"0"}, "text": {"marker"}}
	client := http.Client{Timeout: deliveryLimit, Transport: &http.Transport{DisableKeepAlives: true}}
	response, err := client.Get(k.URL + "?" + query.Encode())
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusAccepted {
		return fmt.Errorf("sendsms answered %s", response.Status)
	}
	return nil
}

func (k *Kannel) readLine(t testing.TB) (line string) {
	t.Helper()
	line, k.unread = k.unread, ""
	if line != "" {
		return line
	}
	must(t, "setting a deadline", k.network.SetReadDeadline(time.Now().Add(deliveryLimit)))
	line, err := k.lines.ReadString('\n')
	must(t, "waiting for a message from Kannel", err)
	return strings.TrimSuffix(line, "\n")
}

func unescape(t testing.TB, data string) string {
	t.Helper()
	plain, err := url.QueryUnescape(data)
	must(t, "reading Kannel's data", err)
	return plain
}

func fromUCS2(t testing.TB, data string) string {
	t.Helper()
	text, err := unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM).NewDecoder().String(data)
	must(t, "reading UCS-2", err)
	return text
}
