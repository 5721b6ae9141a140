package journal

import (
	"errors"
	"fmt"
)

// Test for these with errors.Is.
var (
	ErrUnformatted = errors.New("directory holds no store")
	ErrFormatted   = errors.New("directory already holds a store")
	ErrLocked      = errors.New("store is in use")
	ErrNewerFormat = errors.New("store was written by a newer version")
	ErrCorrupt     = errors.New("store is damaged")
	ErrInvalid     = errors.New("invalid request")
	ErrClosed      = errors.New("store is closed")
)

func corrupt(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrCorrupt, fmt.Sprintf(format, args...))
}

func invalid(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrInvalid, fmt.Sprintf(format, args...))
}
