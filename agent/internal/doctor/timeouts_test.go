package doctor

import (
	"strings"
	"testing"
	"time"

	"github.com/pagemesh/pagemesh/agent/internal/fusedev"
)

func TestTimeouts(t *testing.T) {
	if f := timeouts(fusedev.Timeouts{}); f.Verdict != OK {
		t.Errorf("without a limit: %+v", f)
	}
	if f := timeouts(fusedev.Timeouts{Max: time.Minute}); f.Verdict != Warning || !strings.Contains(f.Detail, "30s") || !strings.Contains(f.Cure, "max_request_timeout") {
		t.Errorf("with a limit: %+v", f)
	}
}
