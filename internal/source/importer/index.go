package importer

import (
	"crypto/sha256"
	"hash/crc32"

	"reconcile/internal/ostree/object"
)

// An index remembers the checksum of each imported file, so that the next import reads only the
// files that changed. It is a run of records, each a key and a checksum, and then a CRC.
type indexKey [16]byte

const indexRecordSize = len(indexKey{}) + len(object.Checksum{})

// Recall gives the files that have not changed since index was made the checksums that they had
// then. A missing or damaged index recalls nothing.
func (f *Folder) Recall(index []byte, store object.Reader) {
	if len(index) < crc32.Size {
		return
	}
	records := index[:len(index)-crc32.Size]
	if len(records)%indexRecordSize != 0 || string(crcOf(records)) != string(index[len(records):]) {
		return
	}
	known := make(map[indexKey]object.Checksum, len(records)/indexRecordSize)
	for ; len(records) > 0; records = records[indexRecordSize:] {
		known[indexKey(records)] = object.Checksum(records[len(indexKey{}):])
	}
	for node, source := range f.sources {
		if sum, found := known[keyOf(source)]; found && store.Has(object.ID{Sum: sum}) {
			node.AssumeSum(sum)
		}
	}
}

// Index returns the index of a folder whose tree has been written.
func (f *Folder) Index() []byte {
	index := make([]byte, 0, len(f.sources)*indexRecordSize+crc32.Size)
	for node, source := range f.sources {
		// A file that was replaced in the tree, to give it a label say, was never written as it is.
		if key, sum := keyOf(source), node.Sum(); !sum.IsZero() {
			index = append(append(index, key[:]...), sum[:]...)
		}
	}
	return append(index, crcOf(index)...)
}

func keyOf(source *identity) indexKey {
	var record [48]byte
	sum := sha256.Sum256(source.appendTo(record[:0]))
	return indexKey(sum[:])
}

func crcOf(data []byte) []byte {
	hash := crc32.NewIEEE()
	hash.Write(data)
	return hash.Sum(nil)
}
