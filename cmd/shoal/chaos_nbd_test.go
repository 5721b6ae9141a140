package main

import (
	byteorder "encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"slices"
	"syscall"
)

// volumeSectors spans two objects.
const volumeSectors = 6 * mebibyte / sectorBytes

// The numbers of the NBD protocol that a client needs to read and write.
const (
	nbdOptionMagic      = 0x49484156454f5054
	nbdRequestMagic     = 0x25609513
	nbdReplyMagic       = 0x67446698
	nbdNewstyleNoZeroes = 3
	nbdExportName       = 1
	nbdRead             = 0
	nbdWrite            = 1
)

// volumeWorker is a volume's only client. It never flushes, since the server answers only what is durable.
type volumeWorker struct {
	desk           *stormMachine
	socket, export string
	conn           net.Conn
	// possible has, for each sector, the last acknowledged write and those that have failed since.
	possible []sectors
	// snapshot reads the volume's last snapshot, if it has one. attempts counts those that were asked for.
	snapshot *volumeWorker
	attempts int
}

func (s *storm) newVolumeWorker(pool string) *volumeWorker {
	w := &volumeWorker{desk: s.desk, socket: s.nbdSocket(), export: pool + "/volume"}
	s.desk.run("volume", "create", w.export, fmt.Sprint(volumeSectors*sectorBytes))
	for range volumeSectors {
		w.possible = append(w.possible, sectors{0})
	}
	return w
}

func (w *volumeWorker) send(values ...any) (err error) {
	var message []byte
	for _, value := range values {
		if message, err = byteorder.Append(message, byteorder.BigEndian, value); err != nil {
			return err
		}
	}
	_, err = w.conn.Write(message)
	return err
}

func (w *volumeWorker) receive(length int) ([]byte, error) {
	data := make([]byte, length)
	_, err := io.ReadFull(w.conn, data)
	return data, err
}

func (w *volumeWorker) connect() (err error) {
	const greetingBytes, exportBytes = 18, 10
	if w.conn, err = net.Dial("unix", w.socket); err != nil {
		return err
	}
	if _, err = w.receive(greetingBytes); err == nil {
		err = w.send(uint32(nbdNewstyleNoZeroes), uint64(nbdOptionMagic), uint32(nbdExportName), uint32(len(w.export)), []byte(w.export))
	}
	if err == nil {
		_, err = w.receive(exportBytes)
	}
	return err
}

func (w *volumeWorker) hangUp() {
	if w.conn != nil {
		w.conn.Close()
		w.conn = nil
	}
}

// request connects if need be, and hangs up after any failure.
func (w *volumeWorker) request(command uint16, first, count int, payload []byte) (data []byte, err error) {
	defer func() {
		if err != nil {
			w.hangUp()
		}
	}()
	if w.conn == nil {
		if err := w.connect(); err != nil {
			return nil, err
		}
	}
	if err := w.send(uint32(nbdRequestMagic), uint16(0), command, uint64(0), uint64(first*sectorBytes), uint32(count*sectorBytes), payload); err != nil {
		return nil, err
	}
	reply, err := w.receive(16)
	if err != nil {
		return nil, err
	}
	if byteorder.BigEndian.Uint32(reply) != nbdReplyMagic {
		return nil, fmt.Errorf("%w: the reply is %x", errBroken, reply)
	}
	if code := byteorder.BigEndian.Uint32(reply[4:]); code != 0 {
		return nil, syscall.Errno(code)
	}
	return w.receive(count*sectorBytes - len(payload))
}

func (w *volumeWorker) check(first, count int) error {
	data, err := w.request(nbdRead, first, count, nil)
	if err != nil {
		return err
	}
	found, err := parseSectors(data)
	for index, serial := range found {
		if possible := w.possible[first+index]; !slices.Contains(possible, serial) {
			err = errors.Join(err, fmt.Errorf("%w: sector %d of %s holds %d, want one of %v", errBroken, first+index, w.export, serial, possible))
			break
		}
	}
	return err
}

func (w *volumeWorker) step(random *rand.Rand) (bool, error) {
	if random.IntN(60) == 0 {
		return false, w.turnSnapshot()
	}
	count := 1 + random.IntN(64)
	first := random.IntN(volumeSectors - count + 1)
	// A write would hide the loss of the one before, so its range is read first.
	if err := w.check(first, count); err != nil || random.IntN(4) == 0 {
		return false, err
	}
	fresh := newSectors(count)
	_, err := w.request(nbdWrite, first, count, fresh.bytes())
	for index, serial := range fresh {
		w.possible[first+index] = append(either(err == nil, nil, w.possible[first+index]), serial)
	}
	return true, err
}

// turnSnapshot takes a snapshot, or checks and removes the one that there is.
func (w *volumeWorker) turnSnapshot() error {
	command := func(verb ...string) error {
		if result := w.desk.try(append([]string{"volume", "snap"}, verb...)...); result.status != 0 {
			return errors.New(result.stderr)
		}
		return nil
	}
	if old := w.snapshot; old != nil {
		if err := old.verify(); err != nil {
			return err
		}
		w.snapshot = nil
		return command("rm", old.export, "--yes")
	}
	w.attempts++
	name := fmt.Sprint(w.export, "@snap", w.attempts)
	err := command("create", name)
	if err == nil {
		w.snapshot = &volumeWorker{socket: w.socket, export: name, possible: slices.Clone(w.possible)}
	}
	return err
}

func (w *volumeWorker) verify() error {
	defer w.hangUp()
	err := w.check(0, volumeSectors)
	if w.snapshot != nil {
		err = errors.Join(err, w.snapshot.verify())
	}
	return err
}
