package s3

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"net/netip"
	"os"
	"regexp"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"shoal/cluster/osdmap"
	"shoal/fs"
)

// datePatience bounds the wait for the dates of buckets, so that a pool whose PGs are down hides no other.
const datePatience = 2 * time.Second

var bucketName = regexp.MustCompile(`^[a-z0-9][a-z0-9.-]{1,61}[a-z0-9]$`)

func (r *request) listBuckets() error {
	type bucket struct {
		Name         exact
		CreationDate string
		top          fs.ID
	}
	var reply struct {
		XMLName struct{} `xml:"ListAllMyBucketsResult"`
		result
		Owner                     *owner
		Buckets                   struct{ Bucket []bucket }
		ContinuationToken, Prefix exact `xml:",omitempty"`
	}
	limit, err := r.count("max-buckets", osdmap.MaxPools)
	if err != nil {
		return err
	}
	reply.Owner, reply.Prefix = everyOwner, exact(r.query.Get("prefix"))
	for pool, err := range r.entries(fs.Root, r.query.Get("continuation-token"), "") {
		if err != nil {
			return err
		}
		if !r.signer.Covers(pool.Attr.ID.Pool()) || !strings.HasPrefix(pool.Name, string(reply.Prefix)) {
			continue
		}
		if len(reply.Buckets.Bucket) == max(limit, 1) {
			reply.ContinuationToken = exact(pool.Name)
			break
		}
		reply.Buckets.Bucket = append(reply.Buckets.Bucket, bucket{exact(pool.Name), timestamp(time.Unix(0, 0)), pool.Attr.ID})
	}
	brief, cancel := context.WithTimeout(r.ctx, datePatience)
	defer cancel()
	var group errgroup.Group
	group.SetLimit(batchWidth)
	for index, listed := range reply.Buckets.Bucket {
		group.Go(func() error {
			// Reading changes no access time, so that of the top directory is when it was made.
			if top, err := r.files.Stat(brief, listed.top); err == nil {
				reply.Buckets.Bucket[index].CreationDate = timestamp(top.Accessed)
			}
			return nil
		})
	}
	_ = group.Wait()
	return r.reply(reply)
}

func (r *request) headBucket() error { return r.sendStatus(http.StatusOK) }

// getLocation names no region, which clients take for their default. A signature for any is accepted.
func (r *request) getLocation() error {
	return r.reply(struct {
		XMLName struct{} `xml:"LocationConstraint"`
		result
	}{})
}

func (r *request) checkManagesBuckets() error {
	if len(r.signer.Pools) > 0 {
		return accessDenied.because("Only a key made with --all-pools may create and delete buckets.")
	}
	return nil
}

func (r *request) createBucket() error {
	var asked struct {
		XMLName            struct{} `xml:"CreateBucketConfiguration"`
		LocationConstraint string
		Others             []element `xml:",any"`
	}
	claimed, err := r.claimedChecksum()
	if err == nil {
		err = r.readDocument(&asked, claimed)
	}
	if err != nil {
		return err
	} else if len(asked.Others) > 0 {
		return unsupported("The setting " + asked.Others[0].XMLName.Local)
	}
	// Sync tools create their bucket before they use it, whatever their rights.
	owned := bucketAlreadyOwned.because("The bucket exists, and this key may use it.")
	if _, err := r.findBucket(r.bucket); !errors.Is(err, errNoBucket) {
		return cmp.Or(err, owned)
	}
	if _, err := netip.ParseAddr(r.bucket); err == nil || !bucketName.MatchString(r.bucket) || strings.Contains(r.bucket, "..") {
		return invalidBucketName.because("A new bucket's name has 3 to 63 lower-case letters, digits, dots and dashes, with a letter or digit at each end.")
	}
	if err := cmp.Or(r.checkManagesBuckets(), r.commit()); err != nil {
		return err
	}
	_, err = r.files.Make(r.ctx, fs.Root, r.bucket, fs.Spec{Mode: syscall.S_IFDIR | 0o755, UID: uint32(os.Geteuid()), GID: uint32(os.Getegid())})
	if errors.Is(err, fs.ErrExists) {
		return owned
	} else if err != nil {
		return err
	}
	r.setHeader("Location", "/"+r.bucket)
	return r.sendStatus(http.StatusOK)
}

func (r *request) deleteBucket() error {
	if err := cmp.Or(r.checkManagesBuckets(), r.commit()); err != nil {
		return err
	}
	keys, err := r.newCursor("", "", true)
	if err != nil {
		return err
	}
	if first, err := keys.next(); err != nil || first != nil {
		return cmp.Or(err, bucketNotEmpty.because("The bucket has objects. Delete them first."))
	}
	// Directories with no object under them do not show, so a client cannot be asked to delete them.
	err = r.emptyTree(r.top, func(dir fs.ID) (bool, error) {
		xattrs, err := r.files.Xattrs(r.ctx, dir)
		return err == nil && xattrs[recordXattr] == nil && xattrs[uploadXattr] == nil, err
	}, 0)
	if err == nil {
		err = r.files.Rmdir(r.ctx, fs.Root, r.bucket)
	}
	if errors.Is(err, fs.ErrNotEmpty) {
		return bucketNotEmpty.because("The pool has multipart uploads, or things that S3 does not show, such as symbolic links, " +
			"snapshots or raw objects. Abort or remove them first.")
	} else if err != nil {
		return ifGone(err, errNoBucket)
	}
	return r.sendStatus(http.StatusNoContent)
}
