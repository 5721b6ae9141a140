package s3

import (
	"net/http"
	"slices"
	"strings"
)

type target uint8

const (
	onService target = iota
	onBucket
	onObject
)

// call is one operation of S3 that the gateway serves.
type call struct {
	method string
	target target
	// selectors are the parameters, and perhaps copySource, that tell it from the calls after it.
	selectors string
	serve     func(*request) error
	// parameters and headers are those that it honours, with spaces between. A star matches any ending.
	parameters, headers string
}

const (
	copySource    = "x-amz-copy-source"
	checksums     = " x-amz-checksum-* x-amz-sdk-checksum-algorithm x-amz-trailer x-amz-decoded-content-length"
	newObject     = " x-amz-meta-* x-amz-acl x-amz-storage-class"
	putConditions = " if-match if-none-match"
	copyHeaders   = " x-amz-copy-source-if-match x-amz-copy-source-if-none-match x-amz-copy-source-if-modified-since x-amz-copy-source-if-unmodified-since"
	getParameters = "partNumber versionId response-cache-control response-content-disposition response-content-encoding " +
		"response-content-language response-content-type response-expires"
	getHeaders = "if-* x-amz-checksum-mode"
	listing    = " prefix delimiter encoding-type"

	// Any call may have these.
	commonParameters = " x-id"
	commonHeaders    = " x-amz-date x-amz-content-sha256 x-amz-user-agent x-amz-api-version x-amz-request-payer x-amz-te"
)

var calls = []call{
	{"GET", onService, "", (*request).listBuckets, "prefix max-buckets continuation-token", ""},

	{"HEAD", onBucket, "", (*request).headBucket, "", ""},
	{"GET", onBucket, "location", (*request).getLocation, "", ""},
	{"GET", onBucket, "uploads", (*request).listUploads, "key-marker upload-id-marker max-uploads" + listing, ""},
	{"GET", onBucket, "list-type", (*request).listObjectsV2, "continuation-token start-after fetch-owner max-keys" + listing, ""},
	{"GET", onBucket, "", (*request).listObjects, "marker max-keys" + listing, ""},
	{"PUT", onBucket, "", (*request).createBucket, "", "x-amz-acl x-amz-object-ownership x-amz-bucket-object-lock-enabled" + checksums},
	{"POST", onBucket, "delete", (*request).deleteObjects, "", checksums},
	{"DELETE", onBucket, "", (*request).deleteBucket, "", ""},

	{"POST", onObject, "uploads", (*request).createUpload, "", "x-amz-checksum-algorithm x-amz-checksum-type" + newObject},
	{"PUT", onObject, "uploadId " + copySource, (*request).copyPart, "partNumber", "x-amz-copy-source-range" + copyHeaders},
	{"PUT", onObject, "uploadId", (*request).uploadPart, "partNumber", checksums},
	{"GET", onObject, "uploadId", (*request).listParts, "max-parts part-number-marker", ""},
	{"POST", onObject, "uploadId", (*request).completeUpload, "", "x-amz-mp-object-size x-amz-checksum-*" + putConditions},
	{"DELETE", onObject, "uploadId", (*request).abortUpload, "", ""},

	{"GET", onObject, "tagging", (*request).getTags, "versionId", ""},
	{"HEAD", onObject, "", (*request).getObject, getParameters, getHeaders},
	{"GET", onObject, "", (*request).getObject, getParameters, getHeaders},
	{"PUT", onObject, copySource, (*request).copyObject, "", "x-amz-metadata-directive x-amz-tagging-directive x-amz-checksum-algorithm" + copyHeaders + newObject + putConditions},
	{"PUT", onObject, "", (*request).putObject, "", newObject + putConditions + checksums},
	{"DELETE", onObject, "", (*request).deleteObject, "versionId", "if-match"},
}

// onlyValues has the headers that are honoured only where they ask for what holds anyway.
var onlyValues = map[string][]string{
	"x-amz-acl":                        {"private", "bucket-owner-full-control", "bucket-owner-read"},
	"x-amz-storage-class":              {"STANDARD"},
	"x-amz-object-ownership":           {"BucketOwnerEnforced"},
	"x-amz-bucket-object-lock-enabled": {"false", "False"},
}

func (r *request) route() (call, error) {
	on := onObject
	if r.bucket == "" {
		on = onService
	} else if r.key == "" {
		on = onBucket
	}
	for _, c := range calls {
		if c.method == r.Method && c.target == on && !slices.ContainsFunc(strings.Fields(c.selectors), r.lacks) {
			return c, r.checkHonoured(c)
		}
	}
	return call{}, unsupported("This call")
}

func (r *request) lacks(selector string) bool {
	if selector == copySource {
		return r.Header.Values(copySource) == nil
	}
	return !r.query.Has(selector)
}

func (r *request) checkHonoured(c call) error {
	for name := range r.query {
		if !listed(name, c.selectors) && !listed(name, c.parameters+commonParameters) {
			return unsupported("The parameter " + name)
		}
	}
	if err := checkVersion(r.query.Get("versionId")); err != nil {
		return err
	}
	for name, values := range r.Header {
		name = strings.ToLower(name)
		// A condition that a listing ignores costs its client nothing but a longer reply.
		matters := strings.HasPrefix(name, amazonNames) || !c.reads() && (strings.HasPrefix(name, "if-") || name == "content-range")
		if matters && !listed(name, c.selectors) && !listed(name, c.headers+commonHeaders) {
			return unsupported("The header " + name)
		}
		if allowed := onlyValues[name]; allowed != nil && (len(values) > 1 || values[0] != "" && !slices.Contains(allowed, values[0])) {
			return unsupported("This value of " + name)
		}
	}
	return nil
}

// checkVersion accepts the one version that an object has in a bucket without versioning.
func checkVersion(version string) error {
	if version != "" && version != "null" {
		return unsupported("Versioning")
	}
	return nil
}

func (c call) reads() bool { return c.method == http.MethodGet || c.method == http.MethodHead }

func listed(name, patterns string) bool {
	for pattern := range strings.FieldsSeq(patterns) {
		if stem, open := strings.CutSuffix(pattern, "*"); name == pattern || open && strings.HasPrefix(name, stem) {
			return true
		}
	}
	return false
}

func unsupported(what string) error {
	return notImplemented.because("%.120s is not supported here. Shoal's docs/s3.md lists what is.", what)
}

// authorize checks the rights of the request's key, and finds its bucket.
func (r *request) authorize(c call) (err error) {
	if r.signer.ReadOnly && !c.reads() {
		return accessDenied.because("The key %q is read-only.", r.signer.Name)
	}
	if c.target == onService || c.target == onBucket && c.method == http.MethodPut {
		return nil
	}
	if r.top, err = r.findBucket(r.bucket); err != nil || c.target == onBucket {
		return err
	}
	return checkKey(r.key)
}
