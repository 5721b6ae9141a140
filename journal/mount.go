package journal

import (
	"fmt"
	"os"
	"strings"

	"golang.org/x/sys/unix"
)

// fileSystemID joins the device's number to the id of this boot, since other machines use the same numbers.
func fileSystemID(dir string) string {
	var stat unix.Stat_t
	boot, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	if err != nil || unix.Stat(dir, &stat) != nil {
		return ""
	}
	return fmt.Sprintf("%s/%d:%d", strings.TrimSpace(string(boot)), unix.Major(stat.Dev), unix.Minor(stat.Dev))
}
