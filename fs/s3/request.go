package s3

import (
	"context"
	"errors"
	"io"
	"net/http"
	"net/url"
	"os"
	"strconv"
	"strings"
	"time"

	"shoal/cluster/monclient"
	"shoal/fs"
)

const (
	// maxDrain is how much of a refused body is read, so that a client which is still sending gets to see the error.
	maxDrain = 64 << 20
	// defaultHeartbeat is how often a slow call sends a space, to keep its client waiting.
	defaultHeartbeat = 10 * time.Second
)

// request is one call, from its headers to its reply. Only the call's own goroutine replies.
type request struct {
	*gateway
	*http.Request
	writer  http.ResponseWriter
	control *http.ResponseController
	id      string

	// ctx ends when the client leaves or the request stalls. firm outlasts the client.
	ctx, firm context.Context
	watchdog  *time.Timer

	bucket, key string
	query       url.Values
	// top is the bucket's directory.
	top fs.ID

	signer    monclient.S3Secret
	signature signature
	// bodyBegun and bodyEnded say how far the bytes on the wire have been read.
	bodyBegun, bodyEnded bool
	// promised says that a 200 has been sent ahead of the outcome.
	promised bool
}

// begin starts the request's clocks, and returns what stops them.
func (r *request) begin() (end func()) {
	firm, cancelFirm := context.WithCancel(r.life)
	ctx, cancel := context.WithCancel(r.Context())
	stop := func() { cancel(); cancelFirm() }
	r.ctx, r.firm, r.watchdog = ctx, firm, time.AfterFunc(stallTimeout, stop)
	if r.bodyEnded = r.ContentLength == 0; !r.bodyEnded {
		_ = r.control.SetReadDeadline(time.Now().Add(clientTimeout))
	}
	return func() { r.watchdog.Stop(); stop() }
}

func (r *request) progress() { r.watchdog.Reset(stallTimeout) }

// commit comes before changes that should not be left half done. From here on, the client's leaving stops nothing.
func (r *request) commit() error {
	if err := r.ctx.Err(); err != nil {
		return err
	}
	r.ctx = r.firm
	return r.checkSigner()
}

func (r *request) parseTarget() (err error) {
	if r.query, err = url.ParseQuery(r.URL.RawQuery); err != nil {
		return invalidArgument.because("The query is malformed: %v.", err)
	}
	for name, values := range r.query {
		if len(values) > 1 {
			return invalidArgument.because("The parameter %.80q is given twice.", name)
		}
	}
	path, rooted := strings.CutPrefix(r.URL.Path, "/")
	if !rooted {
		return invalidURI.because("The path must be /BUCKET/KEY.")
	}
	// Given an endpoint with a name, SDKs put the bucket in front of it. Only under localhost is that certain.
	host, _, _ := strings.Cut(r.Host, ":")
	if bucket, hosted := strings.CutSuffix(host, ".localhost"); hosted {
		path = bucket + "/" + path
	}
	if r.bucket, r.key, _ = strings.Cut(path, "/"); r.bucket == "" && path != "" {
		return invalidURI.because("The path must be /BUCKET/KEY.")
	}
	return nil
}

// count reads a parameter that is a number, which is brought down to a most. That is also its default.
func (r *request) count(name string, most int) (int, error) {
	if !r.query.Has(name) {
		return most, nil
	}
	value, err := strconv.ParseUint(r.query.Get(name), 10, 31)
	if err != nil {
		return 0, invalidArgument.because("%s must be a whole number from 0 to 2147483647.", name)
	}
	return min(int(value), most), nil
}

// Read gives the body as it is on the wire.
func (r *request) Read(data []byte) (int, error) {
	if r.bodyEnded {
		return 0, io.EOF
	}
	r.bodyBegun = true
	r.progress()
	deadline := time.Now().Add(clientTimeout)
	// The first read may write a 100 Continue.
	_, _ = r.control.SetReadDeadline(deadline), r.control.SetWriteDeadline(deadline)
	count, err := r.Body.Read(data)
	r.bodyEnded = err != nil
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return count, requestTimeout.because("No byte of the body came for %s.", clientTimeout)
	}
	if err != nil && !errors.Is(err, io.EOF) {
		err = errShortBody
	}
	return count, err
}

// Write sends part of the reply's body.
func (r *request) Write(data []byte) (int, error) {
	_ = r.control.SetWriteDeadline(time.Now().Add(clientTimeout))
	return r.writer.Write(data)
}

func (r *request) awaitsContinue() bool {
	return strings.EqualFold(r.Header.Get("Expect"), "100-continue") && !r.bodyBegun
}

// setHeader keeps the spelling of a name, which some clients hand on as it is.
func (r *request) setHeader(name, value string) { r.writer.Header()[name] = []string{value} }

func (r *request) sendStatus(status int) error {
	_ = r.control.SetWriteDeadline(time.Now().Add(clientTimeout))
	if r.awaitsContinue() && r.ContentLength == 0 {
		// Without this, botocore misreads the next reply on the connection.
		r.writer.WriteHeader(http.StatusContinue)
	}
	r.writer.WriteHeader(status)
	return nil
}

func (r *request) fail(err error) {
	refusal := explain(err)
	if refusal.status >= http.StatusInternalServerError && refusal.kind != notImplemented && r.Context().Err() == nil {
		r.logger.Warn("a request failed", "id", r.id, "method", r.Method, "bucket", r.bucket, "key", r.key, "error", err)
	}
	if r.signer.ID != "" && !r.awaitsContinue() {
		_, _ = io.CopyN(io.Discard, r, maxDrain)
	}
	r.sendDocument(refusal.status, struct {
		XMLName       struct{} `xml:"Error"`
		Code, Message string
		RequestID     string `xml:"RequestId"`
	}{Code: refusal.code, Message: refusal.message, RequestID: r.id})
}

// replySlowly runs work that may outlast a client's patience. As in S3, the status is then 200 and the outcome
// follows in the body. The work must not use the reply.
func (r *request) replySlowly(work func() (any, error)) error {
	done, stopped := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(stopped)
		for ticks := time.Tick(r.heartbeat); ; {
			select {
			case <-done:
				return
			case <-ticks:
				r.promise()
			}
		}
	}()
	result, err := func() (any, error) {
		defer func() { close(done); <-stopped }()
		return work()
	}()
	if err != nil {
		return err
	}
	return r.reply(result)
}

func (r *request) promise() {
	filler := " "
	if !r.promised {
		r.setHeader("Content-Type", xmlType)
		_ = r.sendStatus(http.StatusOK)
		r.promised, filler = true, xmlProlog
	}
	_, _ = io.WriteString(r, filler)
	_ = r.control.Flush()
}
