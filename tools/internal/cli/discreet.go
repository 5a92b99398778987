package cli

import (
	"fmt"
	"regexp"
	"strings"
)

// maxMessage has room for an error that names two paths of the greatest length.
const maxMessage = 10_000

// clusterKey matches 32 bytes in base64, at the end of a word.
var clusterKey = regexp.MustCompile(`[A-Za-z0-9+/]{42}[AEIMQUYcgkosw048]=(["':;,\s]|$)`)

// discreet makes an error fit for a log. It may quote a key that was given in place of a path or a list, or any amount of text.
func discreet(message string) string {
	if len(message) > maxMessage {
		// Whatever is quoted at such length is not shown at all.
		first, last := strings.IndexByte(message[:200], '"'), strings.LastIndexByte(message[len(message)-200:], '"')
		if first < 0 {
			first = 200
		}
		end := len(message) - 200 + last + 1
		message = fmt.Sprintf("%s(%d bytes)%s", message[:first], end-first, message[end:])
	}
	return clusterKey.ReplaceAllString(message, "(a cluster key)$1")
}
