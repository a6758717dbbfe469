package record

import "strings"

// Device is registry.Device.
type Device struct{ Name, UserAgent, Address string }

// phrases make up most of a browser's User-Agent, which would otherwise be a third of its
// conversation. Each is stored as a zero byte and its position here, so the list never changes.
var phrases = [...]string{
	"\x00",
	"Mozilla/5.0 (Windows NT 10.0; Win64; x64",
	"Mozilla/5.0 (Macintosh; Intel Mac OS X 10",
	"Mozilla/5.0 (X11; Linux x86_64",
	"Mozilla/5.0 (Linux; Android ",
	"Mozilla/5.0 (iPhone; CPU iPhone OS ",
	"Mozilla/5.0 (",
	") AppleWebKit/537.36 (KHTML, like Gecko) Chrome/",
	") AppleWebKit/537.36 (KHTML, like Gecko) ",
	") AppleWebKit/605.1.15 (KHTML, like Gecko) ",
	") Gecko/20100101 Firefox/",
	" like Mac OS X",
	" Mobile/15E148",
	" Mobile",
	" Safari/537.36",
	" Safari/60",
	"Version/",
	".0.0.0",
}

var shorten = func() *strings.Replacer {
	var pairs []string
	for i, phrase := range phrases {
		pairs = append(pairs, phrase, string([]byte{0, byte(i)}))
	}
	return strings.NewReplacer(pairs...)
}()

func (d Device) check() error {
	return Within("the size of the device details", len(d.Name)+len(d.UserAgent)+len(d.Address), MaxDevice)
}

func (d Device) pack() string {
	if d == (Device{}) {
		return ""
	}
	p := make(packer, 0, 64)
	p.string(d.Name, shorten.Replace(d.UserAgent), d.Address)
	return string(p)
}

func (u *unpacker) device() Device {
	name, short, address := u.string(), u.string(), u.string()
	agent := make([]byte, 0, 256)
	for {
		literal, rest, found := strings.Cut(short, "\x00")
		if agent = append(agent, literal...); !found {
			return Device{name, string(agent), address}
		} else if rest == "" || int(rest[0]) >= len(phrases) {
			u.fail()
			return Device{}
		}
		agent, short = append(agent, phrases[rest[0]]...), rest[1:]
	}
}
