package journal

import "errors"

// Salvage is Into for data that may be damaged: it keeps every block that is sound, and returns in order
// the ranges of dst that it had to leave as zeros. An error means that the store itself has failed.
func (r *Reading) Salvage(dst []byte) (bad []Range, err error) {
	if err := r.Into(dst); !errors.Is(err, ErrCorrupt) {
		return nil, err
	}
	r.mu.RLock()
	defer r.mu.RUnlock()
	if err := r.store.beginRead(); err != nil {
		return nil, err
	}
	defer r.store.reads.Done()
	for _, p := range r.pieces {
		if bad, err = r.salvagePiece(p, dst, bad); err != nil {
			return nil, err
		}
	}
	return bad, r.store.Err()
}

// salvagePiece halves a piece that cannot be read, down to single checksummed blocks.
func (r *Reading) salvagePiece(p piece, dst []byte, bad []Range) ([]Range, error) {
	err := r.readPieces([]piece{p}, dst)
	if !errors.Is(err, ErrCorrupt) {
		return bad, err
	}
	if blocks := blockCount(p.skip + p.length); blocks > 1 {
		middle := blocks/2*blockBytes - p.skip
		if bad, err = r.salvagePiece(piece{p.slice(0, middle), p.source, p.at}, dst, bad); err != nil {
			return nil, err
		}
		return r.salvagePiece(piece{p.slice(middle, p.length), p.source, p.at + middle}, dst, bad)
	}
	clear(dst[p.at:][:p.length])
	return appendJoined(bad, Range{p.at, p.length}), nil
}
