package pglog

import "shoal/journal"

// Batches is a run of transactions, for work that may be too large for one. They must commit in order.
type Batches struct {
	// Limit is about how many bytes close a transaction.
	Limit  int
	Commit func(*journal.Txn)

	txn            *journal.Txn
	weighed, bytes int
}

// Txn returns a transaction with room. Only the steps that are added before the next call are sure to be atomic.
func (b *Batches) Txn() *journal.Txn {
	for ; b.txn != nil && b.weighed < len(b.txn.Ops); b.weighed++ {
		op := &b.txn.Ops[b.weighed]
		b.bytes += 128 + len(op.Object.Name) + len(op.Key) + len(op.Data)
	}
	if b.bytes >= b.Limit {
		b.Flush()
	}
	if b.txn == nil {
		b.txn = new(journal.Txn)
	}
	return b.txn
}

// Flush commits what has been added.
func (b *Batches) Flush() {
	if b.txn != nil && len(b.txn.Ops) > 0 {
		b.Commit(b.txn)
	}
	b.txn, b.weighed, b.bytes = nil, 0, 0
}
