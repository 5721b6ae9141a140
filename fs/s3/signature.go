package s3

import (
	"cmp"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"maps"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"
)

const (
	signingAlgorithm = "AWS4-HMAC-SHA256"
	signingTime      = "20060102T150405Z"
	unsignedPayload  = "UNSIGNED-PAYLOAD"

	maxSkew     = 15 * time.Minute
	maxPresign  = 7 * 24 * time.Hour
	amazonNames = "x-amz-"
)

// presigningParameters are those that make up the signature of a URL.
var presigningParameters = []string{"X-Amz-Algorithm", "X-Amz-Credential", "X-Amz-Date", "X-Amz-Expires", "X-Amz-SignedHeaders", "X-Amz-Signature"}

// signature is a request's AWS Signature Version 4.
type signature struct {
	accessKey, scope, date string
	headers                []string
	// payload is the hash of the body, or the name of the way in which it is sent.
	payload string
	value   string
	// key is derived from the secret and the scope.
	key []byte
}

// authenticate checks the request's signature. Afterwards the query holds no part of it, and its other x-amz-
// parameters have become the headers that they stand for.
func (r *request) authenticate() error {
	s, err := r.parseSignature(time.Now())
	if err != nil {
		return err
	}
	for name := range r.Header {
		// Otherwise whoever holds a presigned PUT could turn it into a copy.
		if name = strings.ToLower(name); strings.HasPrefix(name, amazonNames) && name != "x-amz-content-sha256" && !slices.Contains(s.headers, name) {
			return accessDenied.because("The header %.80q is not signed.", name)
		}
	}
	signer, err := r.keys.find(r.ctx, s.accessKey)
	if err != nil {
		return err
	}
	s.deriveKey(signer.Secret)
	// Most clients sign the path in its canonical spelling, and some as they send it.
	if !s.signs(r.canonical(&s, escapePath(r.URL.Path))) && !s.signs(r.canonical(&s, r.URL.EscapedPath())) {
		return signatureMismatch.because("The signature does not match. Check the secret key, and that no proxy changes the Host header or the path.")
	}
	r.signer, r.signature = signer, s
	for name, values := range r.query {
		if strings.HasPrefix(strings.ToLower(name), amazonNames) {
			if delete(r.query, name); !slices.Contains(presigningParameters, name) {
				r.Header.Set(name, values[0])
			}
		}
	}
	if s.payload == unsignedPayload {
		// What the sender of a presigned request says of its body counts, though the signature does not cover it.
		r.signature.payload = cmp.Or(r.Header.Get("X-Amz-Content-Sha256"), s.payload)
	}
	return nil
}

// checkSigner fails if the request's key has been removed since it began.
func (r *request) checkSigner() error {
	_, err := r.keys.find(r.ctx, r.signer.ID)
	return err
}

func (r *request) parseSignature(now time.Time) (signature, error) {
	header, presigned := r.Header.Get("Authorization"), r.query.Has("X-Amz-Algorithm")
	algorithm, fields, _ := strings.Cut(header, " ")
	switch {
	case header != "" && presigned:
		return signature{}, invalidArgument.because("The request is signed both in a header and in its URL.")
	case algorithm == signingAlgorithm:
		return r.parseAuthorization(fields, now)
	case r.query.Get("X-Amz-Algorithm") == signingAlgorithm:
		return r.parsePresigned(now)
	case header != "" || presigned || r.query.Has("AWSAccessKeyId"):
		// Clients look for the first two sentences.
		return signature{}, invalidRequest.because("The authorization mechanism you have provided is not supported. Please use %s.", signingAlgorithm)
	}
	return signature{}, accessDenied.because("The request is not signed. `shoal s3 key create` makes a key.")
}

func (r *request) parseAuthorization(text string, now time.Time) (signature, error) {
	fields := make(map[string]string)
	for field := range strings.SplitSeq(text, ",") {
		name, value, _ := strings.Cut(strings.TrimSpace(field), "=")
		fields[name] = value
	}
	s := signature{date: r.Header.Get("X-Amz-Date"), payload: r.Header.Get("X-Amz-Content-Sha256"), value: fields["Signature"]}
	if date, valid := r.timeHeader("Date"); s.date == "" && valid {
		s.date = date.Format(signingTime)
	}
	signed, err := s.parse(fields["Credential"], fields["SignedHeaders"], malformedAuthorization)
	switch {
	case err != nil:
		return s, err
	case s.payload == "":
		return s, invalidRequest.because("The header x-amz-content-sha256 is missing.")
	case now.Sub(signed).Abs() > maxSkew:
		return s, timeTooSkewed.because("The request is dated %s, and the gateway's clock says %s. Set the clocks.", s.date, now.UTC().Format(signingTime))
	}
	return s, nil
}

func (r *request) parsePresigned(now time.Time) (signature, error) {
	s := signature{date: r.query.Get("X-Amz-Date"), payload: unsignedPayload, value: r.query.Get("X-Amz-Signature")}
	signed, err := s.parse(r.query.Get("X-Amz-Credential"), r.query.Get("X-Amz-SignedHeaders"), malformedPresigning)
	if err != nil {
		return s, err
	}
	if r.query.Has("X-Amz-Content-Sha256") {
		s.payload = r.query.Get("X-Amz-Content-Sha256")
	} else if slices.Contains(s.headers, "x-amz-content-sha256") {
		s.payload = r.Header.Get("X-Amz-Content-Sha256")
	}
	seconds, err := strconv.ParseUint(r.query.Get("X-Amz-Expires"), 10, 31)
	switch life := time.Duration(seconds) * time.Second; {
	case err != nil || life > maxPresign:
		return s, malformedPresigning.because("X-Amz-Expires must be a number of seconds, at most %.0f.", maxPresign.Seconds())
	case signed.Sub(now) > maxSkew:
		return s, accessDenied.because("The URL is not valid yet.")
	case now.Sub(signed) > life:
		return s, accessDenied.because("Request has expired.")
	}
	return s, nil
}

// parse reads what both forms of signature share. Any region will do.
func (s *signature) parse(credential, headers string, malformed kind) (time.Time, error) {
	s.accessKey, s.scope, _ = strings.Cut(credential, "/")
	s.headers = strings.Split(headers, ";")
	signed, err := time.Parse(signingTime, s.date)
	switch scope := strings.Split(s.scope, "/"); {
	case err != nil:
		return signed, malformed.because("X-Amz-Date must have the form %s.", signingTime)
	case len(scope) != 4 || scope[0] != signed.Format("20060102") || scope[2] != "s3" || scope[3] != "aws4_request":
		return signed, malformed.because("The credential must be KEY/DATE/REGION/s3/aws4_request, with the date of the request.")
	case !slices.Contains(s.headers, "host"):
		return signed, malformed.because("The Host header must be signed.")
	case len(slices.Compact(slices.Sorted(slices.Values(s.headers)))) != len(s.headers) || headers != strings.ToLower(headers):
		return signed, malformed.because("The signed headers must be named once each, in lower case.")
	}
	return signed, nil
}

func (s *signature) deriveKey(secret string) {
	s.key = []byte("AWS4" + secret)
	for part := range strings.SplitSeq(s.scope, "/") {
		s.key = keyedHash(s.key, part)
	}
}

func (s *signature) signs(canonical string) bool {
	return s.vouches(s.value, signingAlgorithm, hexHash(canonical))
}

// of returns the signature of some lines, of a sort.
func (s *signature) of(sort string, lines ...string) string {
	return hex.EncodeToString(keyedHash(s.key, strings.Join(append([]string{sort, s.date, s.scope}, lines...), "\n")))
}

func (s *signature) vouches(value, sort string, lines ...string) bool {
	return hmac.Equal([]byte(value), []byte(s.of(sort, lines...)))
}

// canonical returns the text of the request that is signed.
func (r *request) canonical(s *signature, path string) string {
	escaped := make(map[string]string)
	for name, values := range r.query {
		if name != "X-Amz-Signature" {
			escaped[escape(name)] = escape(values[0])
		}
	}
	var parameters []string
	for _, name := range slices.Sorted(maps.Keys(escaped)) {
		parameters = append(parameters, name+"="+escaped[name])
	}
	lines := []string{r.Method, path, strings.Join(parameters, "&")}
	for _, name := range s.headers {
		values := slices.Clone(r.Header.Values(name))
		// Package http takes these two out of the headers.
		switch name {
		case "host":
			values = []string{r.Host}
		case "transfer-encoding":
			values = slices.Clone(r.TransferEncoding)
		}
		for index, value := range values {
			values[index] = strings.Join(strings.FieldsFunc(value, func(char rune) bool { return char == ' ' || char == '\t' }), " ")
		}
		lines = append(lines, name+":"+strings.Join(values, ","))
	}
	return strings.Join(append(lines, "", strings.Join(s.headers, ";"), s.payload), "\n")
}

// escape spells every byte but the unreserved ones of RFC 3986 with a percent sign.
func escape(text string) string { return strings.ReplaceAll(url.QueryEscape(text), "+", "%20") }

func escapePath(path string) string { return strings.ReplaceAll(escape(path), "%2F", "/") }

func keyedHash(key []byte, text string) []byte {
	hash := hmac.New(sha256.New, key)
	hash.Write([]byte(text))
	return hash.Sum(nil)
}

func hexHash(text string) string {
	sum := sha256.Sum256([]byte(text))
	return hex.EncodeToString(sum[:])
}
