package ssh

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/metalrun/metalrun/internal/process/loop"
)

func TestAProgramArrivesWholeAndIsRemoved(t *testing.T) {
	f := newFixture(t)
	padding := strings.Repeat("# \x01\xff\n", 200_000)
	code := "#!/bin/sh\necho \"$0 $(wc -c <\"$0\") $#\"; read -r line; echo \"got $line\"; echo complaint >&2; exit 3\n" + padding
	var path, echoed string
	var size, arguments int
	err := f.Converse(t.Context(), Program{Code: []byte(code), Architecture: runtime.GOARCH}, func(in io.Writer, out io.Reader) error {
		lines := bufio.NewReader(out)
		if _, err := fmt.Fscanln(lines, &path, &size, &arguments); err != nil {
			return err
		}
		fmt.Fprintln(in, "a secret")
		echoed, _ = lines.ReadString('\n')
		_, err := lines.ReadByte()
		return err
	})
	if size != len(code) || arguments != 1 || echoed != "got a secret\n" || !strings.Contains(fmt.Sprint(err), "status 3: complaint") {
		t.Fatalf("it had %d of %d bytes and %d arguments, said %q, and ended with %v", size, len(code), arguments, echoed, err)
	}
	gone, _ := loop.Poll(t.Context(), 10*time.Second, func() (bool, error) {
		_, err := os.Stat(path)
		return err != nil, nil
	})
	if !gone {
		t.Errorf("%s is still there", path)
	}
}
