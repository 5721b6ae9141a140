package s3

import (
	"encoding/base64"
	"strings"
	"unicode/utf8"
)

// maxListed bounds a page of any listing.
const maxListed = 1000

// listOptions is what the listings of objects and of uploads have in common.
type listOptions struct {
	prefix, delimiter, encoding string
	limit                       int
}

func (r *request) parseListOptions(limitName string) (options listOptions, err error) {
	options = listOptions{prefix: r.query.Get("prefix"), delimiter: r.query.Get("delimiter"), encoding: r.query.Get("encoding-type")}
	if options.encoding != "" && options.encoding != "url" {
		return options, invalidArgument.because("encoding-type must be url.")
	}
	if !utf8.ValidString(options.prefix) || !utf8.ValidString(options.delimiter) {
		return options, invalidArgument.because("A prefix and a delimiter are UTF-8 text.")
	}
	options.limit, err = r.count(limitName, maxListed)
	return options, err
}

// spell gives a key, or part of one, in the form that the client asked for.
func (o listOptions) spell(key string) exact {
	if o.encoding != "" {
		key = escapePath(key)
	}
	return exact(key)
}

// group returns the common prefix that stands for a key, if one does.
func (o listOptions) group(key string) (string, bool) {
	index := strings.Index(key[len(o.prefix):], o.delimiter)
	if o.delimiter == "" || index < 0 {
		return "", false
	}
	return key[:len(o.prefix)+index+len(o.delimiter)], true
}

type commonPrefix struct{ Prefix exact }

type owner struct{ ID, DisplayName string }

// everyOwner owns all buckets and objects, since keys belong to no account.
var everyOwner = &owner{"shoal", "shoal"}

type listedObject struct {
	Key                exact
	LastModified, ETag string
	Size               int64
	StorageClass       string
	Owner              *owner
}

// objectPage is the result of both versions of the listing.
type objectPage struct {
	XMLName struct{} `xml:"ListBucketResult"`
	result
	Name, Prefix exact
	Delimiter    exact  `xml:",omitempty"`
	EncodingType string `xml:",omitempty"`
	MaxKeys      int
	IsTruncated  bool

	Marker                                   *exact
	NextMarker, StartAfter                   exact  `xml:",omitempty"`
	ContinuationToken, NextContinuationToken string `xml:",omitempty"`
	KeyCount                                 *int

	Contents       []listedObject
	CommonPrefixes []commonPrefix

	options listOptions
	// last is the last key or common prefix.
	last string
}

func (r *request) listObjects() error {
	marker := r.query.Get("marker")
	page, err := r.listAfter(marker, everyOwner)
	if err != nil {
		return err
	}
	if page.Marker = new(page.options.spell(marker)); page.IsTruncated {
		page.NextMarker = page.options.spell(page.last)
	}
	return r.reply(page)
}

func (r *request) listObjectsV2() error {
	if r.query.Get("list-type") != "2" {
		return invalidArgument.because("list-type must be 2.")
	}
	after, token := r.query.Get("start-after"), r.query.Get("continuation-token")
	if token != "" {
		last, err := base64.RawURLEncoding.DecodeString(token)
		if err != nil {
			return invalidArgument.because("The continuation token is not one that a listing gave.")
		}
		after = string(last)
	}
	var owned *owner
	if strings.EqualFold(r.query.Get("fetch-owner"), "true") {
		owned = everyOwner
	}
	page, err := r.listAfter(after, owned)
	if err != nil {
		return err
	}
	page.StartAfter, page.ContinuationToken = page.options.spell(r.query.Get("start-after")), token
	if page.KeyCount = new(len(page.Contents) + len(page.CommonPrefixes)); page.IsTruncated {
		page.NextContinuationToken = base64.RawURLEncoding.EncodeToString([]byte(page.last))
	}
	return r.reply(page)
}

// listAfter returns the keys and common prefixes that sort after a string.
func (r *request) listAfter(after string, owned *owner) (*objectPage, error) {
	options, err := r.parseListOptions("max-keys")
	if err != nil {
		return nil, err
	}
	page := &objectPage{
		Name: exact(r.bucket), Prefix: options.spell(options.prefix), Delimiter: options.spell(options.delimiter),
		EncodingType: options.encoding, MaxKeys: options.limit, options: options,
	}
	keys, err := r.newCursor(options.prefix, after+"\x00", options.delimiter == "/")
	if err != nil || options.limit == 0 {
		return page, err
	}
	if strings.HasPrefix(after, options.prefix) {
		if common, grouped := options.group(after); grouped {
			keys.skip(common)
		}
	}
	for room := options.limit; ; room-- {
		keys.wanted = room + 1
		entry, err := keys.next()
		if page.IsTruncated = entry != nil; entry == nil || room == 0 {
			return page, err
		}
		if common, grouped := options.group(entry.path); grouped {
			page.CommonPrefixes, page.last = append(page.CommonPrefixes, commonPrefix{options.spell(common)}), common
			keys.skip(common)
			continue
		}
		known, _ := recordOf(entry.Attr, entry.Xattr)
		page.last = entry.path
		page.Contents = append(page.Contents, listedObject{
			options.spell(entry.path), timestamp(entry.Attr.Modified), known.quotedETag(), entry.Attr.Size, "STANDARD", owned,
		})
	}
}
