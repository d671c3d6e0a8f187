package rpm

import (
	"bufio"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/sassoftware/go-rpmutils"

	"reconcile/internal/ostree/object"
	"reconcile/internal/source/keys"
)

// File is an RPM file that has been checked.
type File struct {
	Package
	Path string
	Sum  object.Checksum
}

// Check reads an RPM file whole, and checks its digests and its architecture. Unless the keyring is
// empty, it must be signed by one of its keys.
func Check(path string, keyring keys.Keyring) (File, error) {
	file, err := check(path, keyring)
	if err != nil {
		return file, fmt.Errorf("%s: %w", path, err)
	}
	return file, nil
}

func check(path string, keyring keys.Keyring) (file File, err error) {
	opened, err := os.Open(path)
	if err != nil {
		return file, errors.Unwrap(err)
	}
	defer opened.Close()
	if err := checkFraming(opened); err != nil {
		return file, err
	}
	defer func() {
		if fault := recover(); fault != nil { // the library trusts the offsets inside a header
			err = fmt.Errorf("the RPM is damaged: %v", fault)
		}
	}()
	hash := sha256.New()
	header, signatures, err := rpmutils.Verify(bufio.NewReader(io.TeeReader(opened, hash)), keyring.Entities)
	if unknown := new(rpmutils.KeyNotFoundError); errors.As(err, unknown) {
		return file, fmt.Errorf("it is signed by the key %016X, which is not among gpgKeys", unknown.KeyID)
	} else if err != nil {
		return file, fmt.Errorf("the RPM is cut short or damaged: %w", err)
	}
	if len(keyring.Entities) > 0 && len(signatures) == 0 {
		return file, errors.New("it is not signed; sign it, or say `verify: none`")
	}
	for _, signature := range signatures {
		if keyring.IsRevoked(signature.KeyId) {
			return file, fmt.Errorf("it is signed by the key %016X, which is revoked", signature.KeyId)
		}
	}
	n, err := header.GetNEVRA()
	if err != nil {
		return file, fmt.Errorf("the RPM is damaged: %w", err)
	}
	file = File{Path: path, Sum: object.SumOf(hash)}
	if file.Package, err = ParsePackage(Package{n.Name, n.Epoch, n.Version, n.Release, n.Arch}.String()); err != nil {
		return file, err
	}
	if header.IsSource() {
		return file, errors.New("it is a source RPM, which cannot be installed")
	} else if !RunsHere(file.Arch) {
		return file, fmt.Errorf("it is built for the architecture %s, and this machine is %s", file.Arch, BaseArch())
	}
	return file, nil
}

// checkFraming makes sure that the two headers fit into the file, before memory is taken for them.
func checkFraming(file *os.File) error {
	const leadSize, introSize, entrySize = 96, 16, 16
	info, err := file.Stat()
	if err != nil {
		return err
	}
	var intro [introSize]byte
	if _, err := file.ReadAt(intro[:4], 0); err != nil || string(intro[:4]) != "\xed\xab\xee\xdb" {
		return errors.New("it is not an RPM file")
	}
	offset := int64(leadSize)
	for range 2 {
		offset = (offset + 7) &^ 7
		_, err := file.ReadAt(intro[:], offset)
		offset += introSize + entrySize*int64(binary.BigEndian.Uint32(intro[8:])) + int64(binary.BigEndian.Uint32(intro[12:]))
		if err != nil || offset > info.Size() {
			return errors.New("the RPM is cut short or damaged: it ends inside its header")
		}
	}
	return nil
}
