package sim

import (
	"fmt"
	"strings"

	"shoal/cluster/object"
)

// content is an object as the specification sees it. An empty value stands for an absent key.
type content struct {
	exists bool
	data   string
	keys   [len(keyNames)]string
}

var keyNames = [...]struct {
	space object.Space
	name  string
}{{object.Attrs, "a"}, {object.Omap, "a"}, {object.Omap, "b"}}

type verb int

const (
	readAll verb = iota
	appendText
	writeText
	truncate
	zero
	setKey
	deleteKey
	clearOmap
	claimKey
	takeKey
	create
	replace
	remove
	verbs
	// These are not drawn at random.
	rollBack
	rollBackData
)

var verbNames = [...]string{
	"read", "append", "write", "truncate", "zero", "set", "unset", "clear", "claim", "take", "create", "replace", "remove",
	rollBack: "rollback", rollBackData: "rollback of data",
}

// action is one operation of the workload. Its text is different every time.
type action struct {
	verb   verb
	text   string
	offset int
	key    int
	// snap is the snapshot of a rollback, and then what the object was in it.
	snap uint64
	then content
}

func (a action) String() string {
	return fmt.Sprintf("%s(%q at %d, key %d)", verbNames[a.verb], a.text, a.offset, a.key)
}

// observation is what a client learns from an answer.
type observation struct {
	code object.Code
	size int
	// seen is what a read returned; a take returns only its key.
	seen content
}

// refused reports whether the answer says only that nothing was done.
func (o observation) refused() bool {
	return o.code == object.ErrIO || o.code == object.ErrNoSpace || o.code == object.ErrQuota || o.code == object.ErrFenced ||
		o.code == object.ErrNoSnapshot
}

func (a action) op() *object.Op {
	op, key, text, offset := object.NewOp(), keyNames[a.key], []byte(a.text), int64(a.offset)
	switch a.verb {
	case readAll:
		for _, key := range keyNames {
			op.GetKey(key.space, key.name)
		}
		return op.Read(0, 1<<20)
	case appendText:
		return op.Append(text)
	case writeText:
		return op.Write(offset, text)
	case truncate:
		return op.Truncate(offset)
	case zero:
		return op.Zero(offset, int64(len(text)))
	case setKey:
		return op.SetKey(key.space, key.name, text)
	case deleteKey:
		return op.DeleteKey(key.space, key.name)
	case clearOmap:
		return op.ClearKeys(object.Omap)
	case claimKey:
		return op.IfKeyAbsent(key.space, key.name).SetKey(key.space, key.name, text).Append(text)
	case takeKey:
		return op.GetKey(key.space, key.name).IfKeyExists(key.space, key.name).DeleteKey(key.space, key.name)
	case create:
		return op.IfAbsent().Write(0, text)
	case replace:
		return op.Delete().Write(offset, text)
	case rollBack:
		return op.Rollback(a.snap)
	case rollBackData:
		return op.RollbackData(a.snap).SetKey(key.space, key.name, text)
	}
	return op.Delete()
}

func (a action) observe(result *object.Result) observation {
	seen := observation{code: result.Code, size: int(result.Size)}
	switch {
	case result.Code != 0:
	case a.verb == readAll:
		seen.seen = content{exists: true, data: string(result.Payload.Bytes())}
		for key := range keyNames {
			seen.seen.keys[key] = string(result.Output(key).Value)
		}
	case a.verb == takeKey:
		seen.seen.keys[a.key] = string(result.Output(0).Value)
	}
	return seen
}

func resized(data string, size int) string {
	return (data + strings.Repeat("\x00", max(0, size-len(data))))[:size]
}

func overwritten(data string, offset int, text string) string {
	data = resized(data, max(len(data), offset+len(text)))
	return data[:offset] + text + data[offset+len(text):]
}

// apply is the specification: what an action does to an object, and what it must answer.
func (a action) apply(before content) (content, observation) {
	refused := func(code object.Code) (content, observation) {
		return before, observation{code: code, size: len(before.data)}
	}
	after, answer := before, observation{}
	after.exists = true
	switch a.verb {
	case readAll:
		if !before.exists {
			return refused(object.ErrNotFound)
		}
		answer.seen = before
	case appendText:
		after.data += a.text
	case writeText:
		after.data = overwritten(before.data, a.offset, a.text)
	case truncate:
		after.data = resized(before.data, a.offset)
	case zero:
		after.data = overwritten(before.data, a.offset, resized("", len(a.text)))[:len(before.data)]
	case setKey:
		after.keys[a.key] = a.text
	case deleteKey:
		after.keys[a.key] = ""
	case clearOmap:
		after.keys[1], after.keys[2] = "", ""
	case claimKey:
		if before.keys[a.key] != "" {
			return refused(object.ErrGuard)
		}
		after.keys[a.key], after.data = a.text, before.data+a.text
	case takeKey:
		if before.keys[a.key] == "" {
			return refused(object.ErrGuard)
		}
		answer.seen.keys[a.key], after.keys[a.key] = before.keys[a.key], ""
	case create:
		if before.exists {
			return refused(object.ErrExists)
		}
		after.data = a.text
	case replace:
		after = content{exists: true, data: overwritten("", a.offset, a.text)}
	case remove:
		after = content{}
	case rollBack:
		after = a.then
	case rollBackData:
		after.data, after.keys[a.key] = a.then.data, a.text
	}
	answer.size = len(after.data)
	return after, answer
}
