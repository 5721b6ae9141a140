package osdmap

// SessionID names a client's session with the monitors. Ids rise from 1 and are never reused.
type SessionID uint64
