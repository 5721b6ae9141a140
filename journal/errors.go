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
	// ErrDiskFailed means that the disk gives errors, hangs, is read-only or is no longer at
	// its path. What it holds may well be sound, and is used again when it is back.
	ErrDiskFailed = errors.New("disk has failed")
	// ErrFull means that a transaction did not fit, even with the reserve. The store opens again.
	ErrFull = errors.New("disk is full")
)

func corrupt(format string, args ...any) error {
	return fmt.Errorf("%w: %w", ErrCorrupt, fmt.Errorf(format, args...))
}

func diskFailed(format string, args ...any) error {
	return fmt.Errorf("%w: %w", ErrDiskFailed, fmt.Errorf(format, args...))
}

func invalid(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrInvalid, fmt.Sprintf(format, args...))
}
