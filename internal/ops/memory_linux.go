package ops

import (
	"fmt"
	"os"
	"strings"

	"golang.org/x/sys/unix"
)

// unmapStartupPages lets go of the pages of the program's file that are mapped so far. Starting up
// touches tens of megabytes, most of them Kubernetes types, that are never needed again. What is needed comes
// back from the page cache. A mapping that has been written to, as by relocation, is left alone.
func unmapStartupPages() {
	program, _ := os.Executable()
	smaps, _ := os.ReadFile("/proc/self/smaps")
	var start, end uintptr
	for line := range strings.Lines(string(smaps)) {
		switch fields := strings.Fields(line); {
		case strings.HasSuffix(line, " "+program+"\n") && strings.HasPrefix(fields[1], "r-"):
			_, _ = fmt.Sscanf(fields[0], "%x-%x", &start, &end)
		case fields[0] == "Anonymous:":
			if fields[1] == "0" && end > start {
				_, _, _ = unix.Syscall(unix.SYS_MADVISE, start, end-start, unix.MADV_DONTNEED)
			}
			start, end = 0, 0
		}
	}
}
