package fs

import (
	"cmp"
	"errors"
	"strings"

	"shoal/cluster/object"
	"shoal/fs/internal/format"
)

// The expected failures. Test for one with errors.Is. Any other error is a failure of storage.
var (
	ErrNotFound     = errors.New("no such file or directory")
	ErrExists       = errors.New("the name is taken")
	ErrNotDirectory = errors.New("not a directory")
	ErrIsDirectory  = errors.New("is a directory")
	ErrNotEmpty     = errors.New("the directory is not empty")
	ErrNameTooLong  = errors.New("the name is too long")
	ErrInvalid      = errors.New("invalid argument")
	ErrTooLarge     = errors.New("the file would be too large")
	ErrCrossPool    = errors.New("a file cannot be moved between pools")
	ErrReadOnly     = errors.New("the file system is read-only")
	ErrPoolList     = errors.New("the list of pools cannot be changed as a directory")
	ErrNoNumbers    = errors.New("there are no inode numbers left")
	ErrTooManyLinks = errors.New("the file has too many links")
	ErrClosed       = errors.New("the file is closed")
	// ErrChanged means that a name no longer refers to the inode that a call depends on.
	ErrChanged = errors.New("the name refers to another file")
	// ErrStale means that an ID refers to an inode that has been deleted.
	ErrStale = errors.New("the file no longer exists")
	// ErrCorrupt means that stored metadata cannot be understood.
	ErrCorrupt = format.ErrCorrupt
	// ErrNewer means that stored metadata has a later format. It is left as it is.
	ErrNewer = format.ErrNewer
)

// errLost is the failure of a change that had been acknowledged, and was waiting in a batch.
var errLost = errors.New("a change that was not yet durable has been lost")

func checkName(name string) error {
	switch {
	case len(name) > MaxNameLength:
		return ErrNameTooLong
	case name == "" || name == "." || name == ".." || strings.ContainsAny(name, "/\x00"):
		return ErrInvalid
	}
	return nil
}

// checkChange reports whether a name in a directory may be made or removed.
func (f *FS) checkChange(dir ID, name string) error {
	return cmp.Or(f.checkWritable(dir), checkName(name))
}

func (f *FS) checkWritable(id ID) error {
	switch {
	case f.readOnly || f.InSnapshot(id):
		return ErrReadOnly
	case id == Root:
		return ErrPoolList
	}
	return nil
}

// refused reports whether an operation changed nothing because the object was not as its guards expected.
func refused(err error) bool { return errors.Is(err, object.ErrGuard) }

// unlessOvertaken drops the errors that mean that someone else has already done a step.
func unlessOvertaken(err error) error {
	if refused(err) {
		return nil
	}
	return unlessStale(err)
}

// settled reports whether a change with this outcome has left nothing half done.
func settled(err error) bool {
	if errors.Is(err, errLost) {
		return false
	}
	for _, expected := range []error{
		object.ErrGuard, object.ErrNoSpace, object.ErrQuota, ErrStale, ErrNotFound, ErrExists, ErrNotEmpty, ErrNotDirectory,
		ErrIsDirectory, ErrInvalid, ErrTooLarge, ErrTooManyLinks, object.ErrDenied,
	} {
		if errors.Is(err, expected) {
			return true
		}
	}
	return err == nil
}

func outOfSpace(err error) bool {
	return errors.Is(err, object.ErrNoSpace) || errors.Is(err, object.ErrQuota)
}

func unlessFenced(err error) error {
	if fenced(err) {
		return nil
	}
	return err
}

// staleIfGone turns the absence of an object or its pool into ErrStale.
func staleIfGone(err error) error {
	if errors.Is(err, object.ErrNotFound) || errors.Is(err, object.ErrNoPool) {
		return ErrStale
	}
	return err
}

// absent reports whether an inode is known not to be stored. One that this FS has given up as lost may be.
func absent(err error) bool { return errors.Is(err, ErrStale) && !errors.Is(err, errLost) }

func unlessStale(err error) error {
	if absent(err) {
		return nil
	}
	return err
}
