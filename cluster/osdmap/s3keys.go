package osdmap

// S3Key is the public record of a key for the S3 gateways. Its secret is not stored: monitors derive it from ID.
type S3Key struct {
	// ID is the access key.
	ID   string `msgpack:"id" json:"access_key"`
	Name string `msgpack:"name" json:"name"`
	// Pools are the only pools that it may use. With none it may use all, and make and remove them.
	Pools    []PoolID `msgpack:"pools" json:"pool_ids"`
	ReadOnly bool     `msgpack:"read_only" json:"read_only"`
	// Creator names the credential that made it.
	Creator string `msgpack:"creator" json:"created_by"`
}
