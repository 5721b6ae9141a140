package main

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"io"
	"io/fs"
	"maps"
	"net"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	"github.com/aws/smithy-go"
	"golang.org/x/sync/errgroup"
)

type s3KeyReport struct {
	Name   string
	Access string `json:"access_key"`
	Secret string `json:"secret_key"`
	Pools  []string
}

// s3User is the AWS SDK, pointed at a cluster's own gateway.
type s3User struct {
	*s3.Client
	c   *cluster
	web *http.Client
}

var trialBucket = aws.String("data")

// sdk has the settings of config.LoadDefaultConfig, but looks nowhere for keys or endpoints.
func (c *cluster) sdk(endpoint string, web *http.Client, key s3KeyReport) s3User {
	return s3User{s3.New(s3.Options{
		Region: "us-east-1", BaseEndpoint: &endpoint, HTTPClient: web,
		RequestChecksumCalculation: aws.RequestChecksumCalculationWhenSupported,
		ResponseChecksumValidation: aws.ResponseChecksumValidationWhenSupported,
		Credentials: aws.CredentialsProviderFunc(func(context.Context) (aws.Credentials, error) {
			return aws.Credentials{AccessKeyID: key.Access, SecretAccessKey: key.Secret}, nil
		}),
	}), c, web}
}

// loopbackCertificate returns the flags that make the gateway serve HTTPS, and a client that trusts it.
func (c *cluster) loopbackCertificate() ([]string, *http.Client) {
	public, private, err := ed25519.GenerateKey(nil)
	c.must(err)
	template := &x509.Certificate{IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}, NotAfter: time.Now().Add(time.Hour)}
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	c.must(err)
	key, err := x509.MarshalPKCS8PrivateKey(private)
	c.must(err)
	both := slices.Concat(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate}), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key}))
	path, roots := filepath.Join(c.scratch, "s3.pem"), x509.NewCertPool()
	c.must(os.WriteFile(path, both, 0o600))
	roots.AppendCertsFromPEM(both)
	return []string{"--s3-cert", path, "--s3-key", path},
		&http.Client{Timeout: patience, Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}, MaxIdleConnsPerHost: 8}}
}

func (u s3User) put(key, content string, checksum types.ChecksumAlgorithm) error {
	_, err := u.PutObject(u.c.t.Context(), &s3.PutObjectInput{Bucket: trialBucket, Key: &key, Body: strings.NewReader(content), ChecksumAlgorithm: checksum})
	return err
}

func (u s3User) get(key string) (content, etag string) {
	u.c.t.Helper()
	got, err := u.GetObject(u.c.t.Context(), &s3.GetObjectInput{Bucket: trialBucket, Key: &key})
	u.c.must(err)
	defer got.Body.Close()
	data, err := io.ReadAll(got.Body)
	u.c.must(err)
	return string(data), *got.ETag
}

// download returns every object under a prefix, by the rest of its key.
func (u s3User) download(prefix string) map[string]string {
	u.c.t.Helper()
	files, last := make(map[string]string), ""
	for pages := s3.NewListObjectsV2Paginator(u, &s3.ListObjectsV2Input{Bucket: trialBucket, Prefix: &prefix, MaxKeys: aws.Int32(17)}); pages.HasMorePages(); {
		page, err := pages.NextPage(u.c.t.Context())
		u.c.must(err)
		for _, object := range page.Contents {
			content, etag := u.get(*object.Key)
			if *object.Key <= last || etag != *object.ETag || int64(len(content)) != *object.Size {
				u.c.t.Errorf("%q is listed after %q, with %s and %d bytes; it has %s and %d", *object.Key, last, *object.ETag, *object.Size, etag, len(content))
			}
			files[strings.TrimPrefix(*object.Key, prefix)], last = content, *object.Key
		}
	}
	return files
}

func (u s3User) expectCode(err error, code string) {
	u.c.t.Helper()
	if refusal, is := errors.AsType[smithy.APIError](err); !is || refusal.ErrorCode() != code {
		u.c.t.Errorf("got %v, want %s", err, code)
	}
}

func (c *cluster) regularFiles(top string) map[string]string {
	files := make(map[string]string)
	c.must(fs.WalkDir(os.DirFS(top), ".", func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() {
			var content []byte
			content, err = os.ReadFile(filepath.Join(top, path))
			files[path] = string(content)
		}
		return err
	}))
	return files
}

func (c *cluster) expectSameFiles(where string, got, want map[string]string) {
	c.t.Helper()
	if !maps.Equal(got, want) {
		c.t.Fatalf("%s has other files or bytes:\ngot  %q\nwant %q", where, slices.Sorted(maps.Keys(got)), slices.Sorted(maps.Keys(want)))
	}
}

func TestS3WithTheSDK(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	flags, web := c.loopbackCertificate()
	c.up(append(flags, "--mons", "1", "--s3", "127.0.0.1:0")...)
	addr := c.daemon("s3").Addr
	c.refuse(2, "--all-pools", "s3", "key", "create", "app")
	c.refuse(1, "no pool", "s3", "key", "create", "app", "--pool", "absent")
	key, owner := decode[s3KeyReport](c, "s3", "key", "create", "app", "--pool", "data"), decode[s3KeyReport](c, "s3", "key", "create", "owner", "--all-pools")

	// Over HTTPS the SDK sends chunks and a trailer, and over HTTP a signed body.
	secure := c.sdk("https://"+addr, web, key)
	secure.syncTree("secure/")
	secure.uploadInPartsAcrossARestart()
	secure.shareWithTheMount()
	c.run("down")
	c.expectText(c.up("--s3", addr), "https://"+addr)
	if content, _ := secure.get("made"); content != "on the mount" {
		t.Errorf("after the address was given again, HTTPS reads %q", content)
	}
	c.run("down")
	c.up("--s3-cert", "off")
	plain := c.sdk("http://"+addr, web, key)
	plain.syncTree("plain/")
	plain.presign()

	bucket := aws.String("fresh")
	_, err := plain.CreateBucket(t.Context(), &s3.CreateBucketInput{Bucket: bucket})
	plain.expectCode(err, "AccessDenied")
	admin := c.sdk("http://"+addr, web, owner)
	_, err = admin.CreateBucket(t.Context(), &s3.CreateBucketInput{Bucket: bucket})
	c.must(err)
	c.expectText(c.run("osd", "pool", "ls"), *bucket)
	_, err = plain.ListObjects(t.Context(), &s3.ListObjectsInput{Bucket: bucket})
	plain.expectCode(err, "AccessDenied")
	_, err = admin.DeleteBucket(t.Context(), &s3.DeleteBucketInput{Bucket: trialBucket})
	admin.expectCode(err, "BucketNotEmpty")
	_, err = admin.DeleteBucket(t.Context(), &s3.DeleteBucketInput{Bucket: bucket})
	c.must(err)

	c.must(plain.put("last", "", ""))
	c.run("s3", "key", "rm", "owner")
	admin.expectCode(admin.put("last", "", ""), "InvalidAccessKeyId")
	c.refuse(1, "no S3 key", "s3", "key", "rm", "owner")
	if keys := decode[[]s3KeyReport](c, "s3", "key", "ls"); len(keys) != 1 || keys[0].Access != key.Access || keys[0].Secret != "" || !slices.Equal(keys[0].Pools, key.Pools) {
		t.Errorf("the keys are %+v", keys)
	}
	c.run("fsck", "data")
	shown := []string{c.run("log"), c.run("-f", "json", "osd", "dump")}
	for _, log := range c.logs() {
		text, _ := os.ReadFile(log)
		shown = append(shown, string(text))
	}
	if all := strings.Join(shown, "\n"); strings.Contains(all, key.Secret) || strings.Contains(all, owner.Secret) {
		t.Error("a secret is in a log or in the map")
	}
}

// syncTree sends part of this repository up and down, and deletes it again.
func (u s3User) syncTree(prefix string) {
	c, ctx := u.c, u.c.t.Context()
	want := c.regularFiles("../../monitor")
	var group errgroup.Group
	group.SetLimit(8)
	for name, content := range want {
		group.Go(func() error { return u.put(prefix+name, content, "") })
	}
	c.must(group.Wait())
	for _, name := range []string{"100% a+b!", "why?#é", "internal-x"} {
		want[name], want[name+".copy"] = name, name
		c.must(u.put(prefix+name, name, types.ChecksumAlgorithmCrc64nvme))
		source := (&url.URL{Path: "data/" + prefix + name}).EscapedPath()
		_, err := u.CopyObject(ctx, &s3.CopyObjectInput{Bucket: trialBucket, Key: aws.String(prefix + name + ".copy"), CopySource: &source})
		c.must(err)
	}
	want["empty"] = ""
	c.must(u.put(prefix+"empty", "", ""))
	u.expectCode(u.put(prefix+"internal", "a directory has this name", ""), "InvalidRequest")
	_, err := u.PutObject(ctx, &s3.PutObjectInput{Bucket: trialBucket, Key: aws.String(prefix + "bad"), Body: strings.NewReader("text"), ChecksumCRC32: aws.String("AAAAAA==")})
	u.expectCode(err, "BadDigest")
	c.expectSameFiles("the mount", c.regularFiles(c.file(prefix)), want)
	c.expectSameFiles("the bucket", u.download(prefix), want)

	var batch types.Delete
	for name := range want {
		batch.Objects = append(batch.Objects, types.ObjectIdentifier{Key: aws.String(prefix + name)})
	}
	deleted, err := u.DeleteObjects(ctx, &s3.DeleteObjectsInput{Bucket: trialBucket, Delete: &batch})
	if c.must(err); len(deleted.Deleted) != len(want) {
		c.t.Errorf("deleting gave %+v", deleted.Errors)
	}
	c.until("the emptied directories have gone", func() bool { _, err := os.Stat(c.file(prefix)); return os.IsNotExist(err) })
}

func (u s3User) uploadInPartsAcrossARestart() {
	c, ctx, key := u.c, u.c.t.Context(), aws.String("parts/big")
	begun, err := u.CreateMultipartUpload(ctx, &s3.CreateMultipartUploadInput{Bucket: trialBucket, Key: key, Metadata: map[string]string{"color": "red"}})
	c.must(err)
	whole := make([]byte, 5<<20+4321)
	_, _ = rand.Read(whole)
	var parts types.CompletedMultipartUpload
	for part := range slices.Chunk(whole, 5<<20+1) {
		number := aws.Int32(int32(len(parts.Parts) + 1))
		sent, err := u.UploadPart(ctx, &s3.UploadPartInput{Bucket: trialBucket, Key: key, UploadId: begun.UploadId, PartNumber: number, Body: bytes.NewReader(part)})
		c.must(err)
		if parts.Parts = append(parts.Parts, types.CompletedPart{PartNumber: number, ETag: sent.ETag, ChecksumCRC32: sent.ChecksumCRC32}); *number == 1 {
			c.run("daemon", "kill", "s3")
			c.run("daemon", "start", "s3")
		}
	}
	c.expectSameFiles("the bucket", u.download(""), nil)
	listed, err := u.ListMultipartUploads(ctx, &s3.ListMultipartUploadsInput{Bucket: trialBucket})
	if c.must(err); len(listed.Uploads) != 1 || *listed.Uploads[0].UploadId != *begun.UploadId {
		c.t.Errorf("the uploads are %+v", listed.Uploads)
	}
	_, err = u.CompleteMultipartUpload(ctx, &s3.CompleteMultipartUploadInput{Bucket: trialBucket, Key: key, UploadId: begun.UploadId, MultipartUpload: &parts})
	c.must(err)
	c.expectFile(c.file(*key), string(whole))
	c.expectSameFiles("the bucket", u.download(""), map[string]string{*key: string(whole)})
	head, err := u.HeadObject(ctx, &s3.HeadObjectInput{Bucket: trialBucket, Key: key})
	if c.must(err); head.Metadata["color"] != "red" {
		c.t.Errorf("the metadata is %v", head.Metadata)
	}
}

// shareWithTheMount checks that the SDK, which verifies stored checksums, reads at once what a mount has closed.
func (u s3User) shareWithTheMount() {
	c := u.c
	c.write(c.file("made"), "on the mount")
	if content, _ := u.get("made"); content != "on the mount" {
		c.t.Errorf("a new file reads %q", content)
	}
	c.must(u.put("shared", "first", ""))
	_, before := u.get("shared")
	file, err := os.OpenFile(c.file("shared"), os.O_WRONLY, 0)
	c.must(err)
	_, err = file.WriteString("F")
	c.must(errors.Join(err, file.Close()))
	if content, etag := u.get("shared"); content != "First" || etag == before {
		c.t.Errorf("a changed file reads %q, with the ETag %s after %s", content, etag, before)
	}
}

func (u s3User) presign() {
	c, signer, key := u.c, s3.NewPresignClient(u.Client), aws.String("signed/a b+c")
	put, err := signer.PresignPutObject(c.t.Context(), &s3.PutObjectInput{Bucket: trialBucket, Key: key})
	c.must(err)
	get, err := signer.PresignGetObject(c.t.Context(), &s3.GetObjectInput{Bucket: trialBucket, Key: key})
	c.must(err)
	for _, call := range []struct{ method, url, sent, want string }{{"PUT", put.URL, "text", ""}, {"GET", get.URL, "", "text"}} {
		request, err := http.NewRequest(call.method, call.url, strings.NewReader(call.sent))
		c.must(err)
		response, err := u.web.Do(request)
		c.must(err)
		body, err := io.ReadAll(response.Body)
		if c.must(errors.Join(err, response.Body.Close())); response.StatusCode != http.StatusOK || string(body) != call.want {
			c.t.Errorf("a presigned %s gave %s: %s", call.method, response.Status, body)
		}
	}
}
