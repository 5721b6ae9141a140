package s3

import (
	"cmp"
	"crypto/md5"
	"crypto/sha1"
	"crypto/sha256"
	"crypto/sha512"
	"encoding/base64"
	"encoding/binary"
	"encoding/xml"
	"hash"
	"hash/crc32"
	"hash/crc64"
	"strings"
)

const (
	checksumPrefix = "x-amz-checksum-"
	// The types of a checksum: one of the bytes, or one of the checksums of the parts.
	fullObject = "FULL_OBJECT"
	composite  = "COMPOSITE"

	// nvmePolynomial is that of CRC-64/NVME, with its bits reversed as package crc64 wants.
	nvmePolynomial = 0x9a6c9329ac4bc9b5
)

// algorithm is the name of a checksum, in upper case. It is empty for none.
type algorithm string

var nvmeTable = crc64.MakeTable(nvmePolynomial)

var algorithms = map[algorithm]struct {
	start func() hash.Hash
	// polynomial is zero unless it is a CRC.
	polynomial uint64
}{
	"CRC32":     {func() hash.Hash { return crc32.NewIEEE() }, crc32.IEEE},
	"CRC32C":    {func() hash.Hash { return crc32.New(crc32.MakeTable(crc32.Castagnoli)) }, crc32.Castagnoli},
	"CRC64NVME": {func() hash.Hash { return crc64.New(nvmeTable) }, nvmePolynomial},
	"MD5":       {md5.New, 0},
	"SHA1":      {sha1.New, 0},
	"SHA256":    {sha256.New, 0},
	"SHA512":    {sha512.New, 0},
}

func parseAlgorithm(name string) (algorithm, error) {
	parsed := algorithm(strings.ToUpper(name))
	if _, known := algorithms[parsed]; !known && name != "" {
		return "", unsupported("The checksum " + name)
	}
	return parsed, nil
}

func (a algorithm) header() string { return checksumPrefix + strings.ToLower(string(a)) }

// checksum has its value in base64. That of a composite one ends with a dash and the number of parts.
type checksum struct {
	Algorithm algorithm `json:"algorithm"`
	Value     string    `json:"value"`
}

func (c checksum) kind() string {
	switch {
	case c.Value == "":
		return ""
	case strings.Contains(c.Value, "-"):
		return composite
	}
	return fullObject
}

// element is the checksum in a result, and nil for none.
func (c checksum) element() *element {
	if c.Value == "" {
		return nil
	}
	return &element{xml.Name{Local: "Checksum" + string(c.Algorithm)}, c.Value}
}

func (r *request) setChecksum(c checksum) {
	if c.Value != "" {
		r.setHeader(c.Algorithm.header(), c.Value)
	}
}

// claimedChecksum is what a client says of the bytes that it sends. With no value, the checksum is only computed.
type claimedChecksum struct {
	checksum
	inTrailer bool
}

func (r *request) claimedChecksum() (claimed claimedChecksum, err error) {
	claims := make(map[string]string)
	for name, values := range r.Header {
		if name, found := strings.CutPrefix(strings.ToLower(name), checksumPrefix); found && name != "algorithm" && name != "type" {
			claims[name] = strings.Join(values, ",")
		}
	}
	count := len(claims)
	if trailer := strings.Join(r.Header.Values("X-Amz-Trailer"), ","); trailer != "" {
		claims[strings.TrimPrefix(strings.ToLower(trailer), checksumPrefix)], claimed.inTrailer = "", true
		count++
	}
	if count > 1 {
		return claimed, invalidRequest.because("A request may carry only one x-amz-checksum- header or trailer.")
	}
	named, err := parseAlgorithm(cmp.Or(r.Header.Get("X-Amz-Sdk-Checksum-Algorithm"), r.Header.Get("X-Amz-Checksum-Algorithm")))
	claimed.Algorithm = named
	for name, value := range claims {
		if claimed.Algorithm, err = parseAlgorithm(name); err == nil && (name == "" || value == "" && !claimed.inTrailer) {
			err = invalidRequest.because("The checksum has no name or no value.")
		}
		claimed.Value = value
	}
	if err == nil && named != "" && named != claimed.Algorithm {
		err = invalidRequest.because("The request names the checksum %s, but carries %s.", named, claimed.Algorithm)
	}
	return claimed, err
}

// digests computes what is recorded of an object's bytes.
type digests struct {
	md5       hash.Hash
	algorithm algorithm
	extra     hash.Hash
}

func newDigests(extra algorithm) *digests {
	d := &digests{md5: md5.New(), algorithm: extra}
	if extra != "" {
		d.extra = algorithms[extra].start()
	}
	return d
}

func (d *digests) Write(data []byte) (int, error) {
	if d.extra != nil {
		d.extra.Write(data)
	}
	return d.md5.Write(data)
}

func (d *digests) checksum() checksum {
	if d.extra == nil {
		return checksum{}
	}
	return checksum{d.algorithm, base64.StdEncoding.EncodeToString(d.extra.Sum(nil))}
}

// joinCRCs returns the CRC of two runs of bytes, given that of each and the length of the second. Appending n bytes
// multiplies the first by x to the power 8n, modulo the polynomial; the second is then added.
func joinCRCs(polynomial uint64, first, second []byte, length int64) []byte {
	size := len(second)
	number := func(sum []byte) uint64 { return binary.BigEndian.Uint64(append(make([]byte, 8-len(sum), 8), sum...)) }
	// The bits are reversed: the highest is the constant term.
	one := uint64(1) << (8*size - 1)
	multiply := func(a, b uint64) (product uint64) {
		for bit := one; bit != 0; bit >>= 1 {
			if a&bit != 0 {
				product ^= b
			}
			b = b>>1 ^ polynomial*(b&1)
		}
		return product
	}
	joined := number(first)
	for power := one >> 8; length > 0; length, power = length>>1, multiply(power, power) {
		if length&1 != 0 {
			joined = multiply(joined, power)
		}
	}
	return binary.BigEndian.AppendUint64(nil, joined^number(second))[8-size:]
}
