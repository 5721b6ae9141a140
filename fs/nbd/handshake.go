package nbd

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"shoal/fs/volume"
)

const (
	// maxOption bounds the data of an option.
	maxOption = 64 << 10
	// maxListed bounds the names that are listed for one pool. Others can be opened all the same.
	maxListed = 10_000
	// The sizes that clients are told of. Longer requests work too.
	preferredBlock = 4 << 10
	maxBlock       = 32 << 20
)

// negotiated is what a client's options have settled.
type negotiated struct {
	zeroless, structured bool
	// allocation says that block status was asked for, and allocationOf for which export.
	allocation   bool
	allocationOf string
}

// refusal is the answer to an option that leaves the handshake going.
type refusal struct {
	code uint32
	error
}

func refuse(code uint32, format string, args ...any) error {
	return refusal{code, fmt.Errorf(format, args...)}
}

var errMalformed = refuse(replyInvalid, "the option's data is malformed")

// handshake returns nil once the client has chosen an export.
func (c *connection) handshake(ctx context.Context) error {
	deadline := time.Now().Add(handshakePatience)
	_ = c.socket.SetReadDeadline(deadline)
	// Until it has shown a credential, a client has nothing to wait for, and gains no time by not reading.
	stranger := time.AfterFunc(handshakePatience, func() { c.hangUp(errors.New("the client did not start TLS in time")) })
	defer stranger.Stop()
	greeting := order.AppendUint64(order.AppendUint64(nil, magicGreeting), magicOption)
	if err := c.send(order.AppendUint16(greeting, fixedNewstyle|noZeroes)); err != nil {
		return err
	}
	var flags [4]byte
	if _, err := io.ReadFull(c.in, flags[:]); err != nil {
		return err
	}
	if order.Uint32(flags[:])&^(fixedNewstyle|noZeroes) != 0 {
		return fmt.Errorf("the client sent the unknown flags %x", flags)
	}
	c.zeroless = order.Uint32(flags[:])&noZeroes != 0
	for c.export == nil {
		if !c.needsTLS || c.grant != nil {
			stranger.Stop()
		}
		option, data, err := c.readOption()
		began := time.Now()
		if err == nil {
			err = c.answer(ctx, option, &fields{rest: data})
		}
		// The oldest way to choose an export has no means of refusal but to hang up.
		if refused := (refusal{}); errors.As(err, &refused) && option != optionExportName {
			err = c.replyToOption(option, refused.code, message(refused))
		}
		if err != nil {
			return err
		}
		// The cluster's time is not the client's.
		deadline = deadline.Add(time.Since(began))
		_ = c.socket.SetReadDeadline(deadline)
	}
	return nil
}

func (c *connection) readOption() (option uint32, data []byte, err error) {
	var header [16]byte
	if _, err := io.ReadFull(c.in, header[:]); err != nil {
		return 0, nil, err
	}
	option, length := order.Uint32(header[8:]), order.Uint32(header[12:])
	if order.Uint64(header[:]) != magicOption {
		return 0, nil, errors.New("the client does not speak newstyle NBD")
	}
	if length > maxOption {
		if _, err := io.CopyN(io.Discard, c.in, int64(length)); err != nil {
			return 0, nil, err
		}
		return option, nil, refuse(replyTooBig, "an option has at most %d bytes", maxOption)
	}
	data = make([]byte, length)
	_, err = io.ReadFull(c.in, data)
	return option, data, err
}

func (c *connection) replyToOption(option, kind uint32, data []byte) error {
	header := order.AppendUint32(order.AppendUint32(order.AppendUint64(nil, magicOptionReply), option), kind)
	return c.send(order.AppendUint32(header, uint32(len(data))), data)
}

// message returns an error as the protocol wants text.
func message(err error) []byte {
	text := err.Error()
	return []byte(strings.ToValidUTF8(text[:min(len(text), maxString)], ""))
}

func (c *connection) answer(ctx context.Context, option uint32, data *fields) error {
	switch {
	case option == optionAbort:
		_ = c.replyToOption(option, replyAck, nil)
		return io.EOF
	case c.needsTLS && c.grant == nil && option != optionStartTLS:
		return refuse(replyTLSRequired, "this address needs TLS with a credential of the cluster: see `shoal volume tls-files --help`")
	case !data.exact() && slices.Contains([]uint32{optionStartTLS, optionList, optionStructured}, option):
		return errMalformed
	}
	var err error
	switch option {
	case optionStartTLS:
		return c.agreeToTLS(ctx)
	case optionExportName:
		return c.chooseByName(ctx, string(data.rest))
	case optionList:
		err = c.list(ctx)
	case optionInfo, optionGo:
		err = c.describe(ctx, option, data)
	case optionStructured:
		c.structured = true
	case optionListContext, optionSetContext:
		err = c.matchContexts(ctx, option, data)
	default:
		err = refuse(replyUnsupported, "option %d is not supported", option)
	}
	if err != nil {
		return err
	}
	return c.replyToOption(option, replyAck, nil)
}

func (c *connection) agreeToTLS(ctx context.Context) error {
	switch {
	case c.grant != nil:
		return refuse(replyInvalid, "TLS has begun already")
	case !c.offersTLS():
		return refuse(replyPolicy, "this server has no TLS")
	}
	if err := c.replyToOption(optionStartTLS, replyAck, nil); err != nil {
		return err
	}
	return c.startTLS(ctx)
}

func (c *connection) list(ctx context.Context) error {
	pools, err := volume.Pools(ctx, c.Files)
	if err != nil {
		return refusal{replyUnknown, err}
	}
	for _, pool := range pools {
		if c.permit(c.poolNamed(pool), false) != nil {
			continue
		}
		listed := 0
		for v, err := range volume.List(ctx, c.Files, pool) {
			if err != nil {
				return refusal{replyUnknown, err}
			}
			if listed++; listed > maxListed {
				break
			}
			if err := c.replyToOption(optionList, replyServer, append(order.AppendUint32(nil, uint32(len(v.Name))), v.Name...)); err != nil {
				return err
			}
		}
	}
	return nil
}

// find looks an export up, and says whether this client may only read it.
func (c *connection) find(ctx context.Context, name string) (v volume.Volume, readOnly bool, err error) {
	if err := c.permit(c.poolNamed(volume.PoolOf(name)), false); err != nil {
		return v, false, refusal{replyPolicy, err}
	}
	if v, err = volume.Find(ctx, c.Files, name); err != nil {
		return v, false, refusal{replyUnknown, err}
	}
	// The name may have passed to another pool meanwhile.
	if err := c.permit(v.Pool, false); err != nil {
		return v, false, refusal{replyPolicy, err}
	}
	return v, v.ReadOnly || c.permit(v.Pool, true) != nil, nil
}

// choose opens an export for transmission.
func (c *connection) choose(ctx context.Context, name string) error {
	v, readOnly, err := c.find(ctx, name)
	if err != nil {
		return err
	}
	chosen, err := c.exports.acquire(ctx, v, readOnly, c.logger)
	if err != nil {
		return refusal{replyPolicy, err}
	}
	size, err := chosen.disk.Size(ctx)
	if err != nil {
		c.exports.release(ctx, chosen, c.logger)
		return refusal{replyUnknown, err}
	}
	c.export, c.size, c.readOnly = chosen, uint64(size), readOnly
	c.allocation = c.allocation && c.allocationOf == name
	c.logger = c.logger.With("export", name)
	c.logger.Info("serving", "read_only", readOnly)
	return nil
}

func (c *connection) sizeAndAbilities(size uint64, readOnly bool) []byte {
	flags := uint16(hasFlags | canMultiConn | canFlush | canFUA | canTrim | canWriteZeroes | canFastZero)
	if readOnly {
		flags = hasFlags | canMultiConn | canFlush | isReadOnly
	}
	if c.structured {
		flags |= canDF
	}
	return order.AppendUint16(order.AppendUint64(nil, size), flags)
}

func (c *connection) chooseByName(ctx context.Context, name string) error {
	const reserved = 124
	if err := c.choose(ctx, name); err != nil {
		return err
	}
	if c.zeroless {
		return c.send(c.sizeAndAbilities(c.size, c.readOnly))
	}
	return c.send(c.sizeAndAbilities(c.size, c.readOnly), make([]byte, reserved))
}

// describe answers both the option that only asks, which takes no lock, and the one that chooses.
func (c *connection) describe(ctx context.Context, option uint32, data *fields) error {
	name, wantsName := data.text(), false
	for range data.uint16() {
		wantsName = data.uint16() == infoName || wantsName
	}
	if !data.exact() {
		return errMalformed
	}
	var export []byte
	if option == optionGo {
		if err := c.choose(ctx, name); err != nil {
			return err
		}
		export = c.sizeAndAbilities(c.size, c.readOnly)
	} else {
		v, readOnly, err := c.find(ctx, name)
		if err != nil {
			return err
		}
		export = c.sizeAndAbilities(uint64(v.Size), readOnly)
	}
	inform := func(kind uint16, data []byte) error {
		return c.replyToOption(option, replyInfo, append(order.AppendUint16(nil, kind), data...))
	}
	blocks := order.AppendUint32(order.AppendUint32(order.AppendUint32(nil, 1), preferredBlock), maxBlock)
	err := errors.Join(inform(infoExport, export), inform(infoBlockSize, blocks))
	if err == nil && wantsName {
		err = inform(infoName, []byte(name))
	}
	return err
}

func (c *connection) matchContexts(ctx context.Context, option uint32, data *fields) error {
	listing := option == optionListContext
	if !listing {
		c.allocation = false
	}
	name, queries := data.text(), data.uint32()
	matched := listing && queries == 0
	for ; queries > 0 && !data.short; queries-- {
		query := data.text()
		matched = matched || query == allocationContext || listing && query == "base:"
	}
	switch {
	case !data.exact():
		return errMalformed
	case !listing && !c.structured:
		return refuse(replyInvalid, "block status needs structured replies")
	}
	if _, _, err := c.find(ctx, name); err != nil || !matched {
		return err
	}
	id := uint32(0)
	if !listing {
		id, c.allocation, c.allocationOf = allocationID, true, name
	}
	return c.replyToOption(option, replyContext, append(order.AppendUint32(nil, id), allocationContext...))
}
