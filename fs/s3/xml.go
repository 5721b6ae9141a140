package s3

import (
	"bytes"
	"encoding/xml"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"time"
)

const (
	xmlType   = "application/xml"
	xmlProlog = xml.Header
	// maxDocument bounds the XML of a request. It has room for 10,000 parts with checksums, or 1,000 keys.
	maxDocument = 4 << 20
	// maxTags bounds what a document of tiny elements can make the decoder allocate.
	maxTags = 10 * maxParts
	// maxDecoding bounds the documents that are decoded at a time, since attributes take many times their length.
	maxDecoding = 2
)

// namespace is the xmlns attribute of a result.
type namespace struct{}

func (namespace) MarshalXMLAttr(name xml.Name) (xml.Attr, error) {
	return xml.Attr{Name: name, Value: "http://s3.amazonaws.com/doc/2006-03-01/"}, nil
}

// result is embedded in the body of every successful reply.
type result struct {
	Namespace namespace `xml:"xmlns,attr"`
}

// exact is text whose control characters become references, as in S3. Package xml would replace them, and so
// name another key.
type exact string

func (text exact) MarshalXML(encoder *xml.Encoder, start xml.StartElement) error {
	var escaped strings.Builder
	for _, char := range text {
		if char < ' ' || strings.ContainsRune("<>&\u0085\u2028\ufffe\uffff", char) {
			fmt.Fprintf(&escaped, "&#x%X;", char)
		} else {
			escaped.WriteRune(char)
		}
	}
	return encoder.EncodeElement(struct {
		Text string `xml:",innerxml"`
	}{escaped.String()}, start)
}

// element is one whose name is not fixed.
type element struct {
	XMLName xml.Name
	Value   string `xml:",chardata"`
}

// timestamp has whole seconds, so that a listing agrees with Last-Modified.
func timestamp(at time.Time) string {
	return at.UTC().Truncate(time.Second).Format("2006-01-02T15:04:05.000Z")
}

func (r *request) reply(document any) error {
	r.sendDocument(http.StatusOK, document)
	return nil
}

func (r *request) sendDocument(status int, document any) {
	encoded, err := xml.Marshal(document)
	if err != nil {
		panic(err) // The documents hold only text and numbers.
	}
	if !r.promised {
		encoded = append([]byte(xmlProlog), encoded...)
		r.setHeader("Content-Type", xmlType)
		r.setHeader("Content-Length", strconv.Itoa(len(encoded)))
		_ = r.sendStatus(status)
	}
	_, _ = r.Write(encoded)
}

// readDocument decodes the request's body once all of it is verified. An empty one leaves the document as it is.
func (r *request) readDocument(document any, checksum claimedChecksum) error {
	body, err := r.openBody(checksum, maxDocument)
	if err != nil {
		return err
	}
	encoded, err := io.ReadAll(body)
	if err != nil || len(encoded) == 0 {
		return err
	}
	if bytes.Count(encoded, []byte("<")) > maxTags {
		return malformedXML.because("The document has too many elements.")
	}
	if err := r.decoding.Acquire(r.ctx, 1); err != nil {
		return err
	}
	defer r.decoding.Release(1)
	if err := xml.Unmarshal(encoded, document); err != nil {
		return malformedXML.because("The body is not the XML that this call takes: %.200v.", err)
	}
	return nil
}
