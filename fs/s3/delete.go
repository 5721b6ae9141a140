package s3

import (
	"cmp"
	"errors"
	"net/http"
	"strings"

	"golang.org/x/sync/errgroup"

	"shoal/fs"
)

const (
	maxBatch = 1000
	// batchWidth is how many keys of a batch are deleted at a time.
	batchWidth = 16
)

func (r *request) deleteObject() error {
	if err := r.commit(); err != nil {
		return err
	}
	tags, _ := r.tagsHeader("If-Match")
	if tags == "" && r.conditional() {
		return errCondition
	}
	if err := r.remove(r.key, tags); err != nil {
		return err
	}
	return r.sendStatus(http.StatusNoContent)
}

// remove deletes a key's object, if there is one. Unless tags is empty, it must match.
func (r *request) remove(key, tags string) error {
	_, name := splitKey(key)
	for {
		o, t, err := r.findObject(r.top, key, false)
		switch {
		case errors.Is(err, errNoKey) && tags == "":
			return nil
		case err != nil:
			return err
		case tags != "" && !o.matches(tags, false):
			return errCondition
		case name == "":
			err = r.replaceMetadata(o.ID, metadata{madeXattr: {}})
		default:
			err = r.files.UnlinkIf(r.ctx, t.last().ID, name, o.ID)
		}
		if err == nil {
			r.prune(t)
		}
		if !gone(err) && !errors.Is(err, fs.ErrChanged) {
			return err
		}
	}
}

func (r *request) deleteObjects() error {
	var asked struct {
		XMLName struct{} `xml:"Delete"`
		Quiet   bool
		Objects []struct {
			Key, ETag string
			Version   string    `xml:"VersionId"`
			Others    []element `xml:",any"`
		} `xml:"Object"`
	}
	claimed, err := r.claimedChecksum()
	if err == nil {
		err = r.readDocument(&asked, claimed)
	}
	if err == nil && (len(asked.Objects) == 0 || len(asked.Objects) > maxBatch) {
		err = malformedXML.because("A batch names 1 to %d objects.", maxBatch)
	}
	if err := cmp.Or(err, r.commit()); err != nil {
		return err
	}
	return r.replySlowly(func() (any, error) {
		keys, failures := make([]string, len(asked.Objects)), make([]error, len(asked.Objects))
		var group errgroup.Group
		group.SetLimit(batchWidth)
		for index, object := range asked.Objects {
			keys[index], failures[index] = object.Key, cmp.Or(checkKey(object.Key), checkVersion(object.Version))
			if len(object.Others) > 0 {
				failures[index] = unsupported("The condition " + object.Others[0].XMLName.Local)
			}
			if failures[index] == nil {
				group.Go(func() error {
					r.progress()
					failures[index] = r.remove(object.Key, strings.TrimSpace(object.ETag))
					return nil
				})
			}
		}
		_ = group.Wait()
		return resultOfBatch(keys, failures, asked.Quiet), nil
	})
}

func resultOfBatch(keys []string, failures []error, quiet bool) any {
	type outcome struct {
		Key           exact
		Code, Message string `xml:",omitempty"`
	}
	var reply struct {
		XMLName struct{} `xml:"DeleteResult"`
		result
		Deleted, Error []outcome
	}
	for index, key := range keys {
		if failures[index] != nil {
			refused := explain(failures[index])
			reply.Error = append(reply.Error, outcome{exact(key), refused.code, refused.message})
		} else if !quiet {
			reply.Deleted = append(reply.Deleted, outcome{Key: exact(key)})
		}
	}
	return reply
}
