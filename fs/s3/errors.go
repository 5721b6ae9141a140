package s3

import (
	"context"
	"errors"
	"fmt"
	"net/http"

	"shoal/cluster/monclient"
	"shoal/cluster/object"
	"shoal/fs"
)

// kind is one of S3's error codes, with its status.
type kind struct {
	code   string
	status int
}

var (
	accessDenied           = kind{"AccessDenied", http.StatusForbidden}
	badDigest              = kind{"BadDigest", http.StatusBadRequest}
	bucketAlreadyOwned     = kind{"BucketAlreadyOwnedByYou", http.StatusConflict}
	bucketNotEmpty         = kind{"BucketNotEmpty", http.StatusConflict}
	contentMismatch        = kind{"XAmzContentSHA256Mismatch", http.StatusBadRequest}
	entityTooLarge         = kind{"EntityTooLarge", http.StatusBadRequest}
	entityTooSmall         = kind{"EntityTooSmall", http.StatusBadRequest}
	incompleteBody         = kind{"IncompleteBody", http.StatusBadRequest}
	insufficientStorage    = kind{"InsufficientStorage", http.StatusInsufficientStorage}
	internalError          = kind{"InternalError", http.StatusInternalServerError}
	invalidAccessKey       = kind{"InvalidAccessKeyId", http.StatusForbidden}
	invalidArgument        = kind{"InvalidArgument", http.StatusBadRequest}
	invalidBucketName      = kind{"InvalidBucketName", http.StatusBadRequest}
	invalidDigest          = kind{"InvalidDigest", http.StatusBadRequest}
	invalidPart            = kind{"InvalidPart", http.StatusBadRequest}
	invalidPartNumber      = kind{"InvalidPartNumber", http.StatusRequestedRangeNotSatisfiable}
	invalidPartOrder       = kind{"InvalidPartOrder", http.StatusBadRequest}
	invalidRange           = kind{"InvalidRange", http.StatusRequestedRangeNotSatisfiable}
	invalidRequest         = kind{"InvalidRequest", http.StatusBadRequest}
	invalidURI             = kind{"InvalidURI", http.StatusBadRequest}
	keyTooLong             = kind{"KeyTooLongError", http.StatusBadRequest}
	malformedAuthorization = kind{"AuthorizationHeaderMalformed", http.StatusBadRequest}
	malformedPresigning    = kind{"AuthorizationQueryParametersError", http.StatusBadRequest}
	malformedTrailer       = kind{"MalformedTrailerError", http.StatusBadRequest}
	malformedXML           = kind{"MalformedXML", http.StatusBadRequest}
	metadataTooLarge       = kind{"MetadataTooLarge", http.StatusBadRequest}
	missingLength          = kind{"MissingContentLength", http.StatusLengthRequired}
	noSuchBucket           = kind{"NoSuchBucket", http.StatusNotFound}
	noSuchKey              = kind{"NoSuchKey", http.StatusNotFound}
	noSuchUpload           = kind{"NoSuchUpload", http.StatusNotFound}
	notImplemented         = kind{"NotImplemented", http.StatusNotImplemented}
	preconditionFailed     = kind{"PreconditionFailed", http.StatusPreconditionFailed}
	requestTimeout         = kind{"RequestTimeout", http.StatusBadRequest}
	signatureMismatch      = kind{"SignatureDoesNotMatch", http.StatusForbidden}
	timeTooSkewed          = kind{"RequestTimeTooSkewed", http.StatusForbidden}
	unavailable            = kind{"ServiceUnavailable", http.StatusServiceUnavailable}
)

var (
	errNoBucket  = noSuchBucket.because("There is no such bucket. A bucket is a pool.")
	errNoKey     = noSuchKey.because("There is no object with this key.")
	errNoUpload  = noSuchUpload.because("There is no such upload for this key. It may have been completed or aborted.")
	errCondition = preconditionFailed.because("A condition of the request does not hold.")
	errShortBody = incompleteBody.because("The body ended early. Nothing was stored.")
)

// refusal is an error as the client sees it.
type refusal struct {
	kind
	message string
}

func (k kind) because(format string, args ...any) error {
	return refusal{k, fmt.Sprintf(format, args...)}
}

func (r refusal) Error() string { return r.code + ": " + r.message }

func explain(err error) refusal {
	if refused, is := errors.AsType[refusal](err); is {
		return refused
	}
	switch {
	case errors.Is(err, object.ErrNoSpace):
		return refusal{insufficientStorage, "A disk is full. Delete objects, or add a disk."}
	case errors.Is(err, object.ErrQuota):
		return refusal{insufficientStorage, "The pool is at its quota. Delete objects, or raise it with `shoal osd pool set-quota`."}
	case errors.Is(err, fs.ErrXattrsFull):
		return refusal{metadataTooLarge, "The metadata has too many names."}
	case errors.Is(err, object.ErrDenied), errors.Is(err, monclient.ErrDenied), errors.Is(err, fs.ErrReadOnly):
		return refusal{accessDenied, "The gateway's own credential does not allow this."}
	case errors.Is(err, context.Canceled), errors.Is(err, context.DeadlineExceeded), errors.Is(err, monclient.ErrNoQuorum),
		errors.Is(err, object.ErrFenced):
		return refusal{unavailable, "The cluster did not answer in time; `shoal status` says why. Try again."}
	}
	return refusal{internalError, fmt.Sprintf("The storage failed: %v.", err)}
}

// gone reports whether a name or an inode is not there, which a concurrent change can bring about at any time.
func gone(err error) bool { return errors.Is(err, fs.ErrNotFound) || errors.Is(err, fs.ErrStale) }

// ifGone replaces such an error.
func ifGone(err, instead error) error {
	if gone(err) {
		return instead
	}
	return err
}
