package e2e

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"io"
	"log"
	"math/big"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"time"
)

// fault answers a request in place of a server, or returns false to let it through.
type fault func(w http.ResponseWriter, r *http.Request) bool

// server is a handler on loopback that notes its requests, and that can be made to misbehave.
type server struct {
	*httptest.Server
	mutex    sync.Mutex
	fault    fault
	requests []string
}

func serve(t testing.TB, handler http.Handler, secure *tls.Config) *server {
	s := &server{}
	s.Server = httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s.mutex.Lock()
		fault := s.fault
		s.requests = append(s.requests, r.URL.Path)
		s.mutex.Unlock()
		if fault == nil || !fault(w, r) {
			handler.ServeHTTP(w, r)
		}
	}))
	s.Config.ErrorLog = log.New(io.Discard, "", 0)
	if s.TLS = secure; secure != nil {
		s.StartTLS()
	} else {
		s.Start()
	}
	t.Cleanup(s.Close)
	return s
}

// misbehave sets the fault, which may be nil, and forgets the requests so far.
func (s *server) misbehave(f fault) {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	s.fault, s.requests = f, nil
}

func (s *server) count(part string) (n int) {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	for _, path := range s.requests {
		if strings.Contains(path, part) {
			n++
		}
	}
	return n
}

// on applies a fault to the paths that hold part.
func on(part string, answer http.HandlerFunc) fault {
	return func(w http.ResponseWriter, r *http.Request) bool {
		if strings.Contains(r.URL.Path, part) {
			answer(w, r)
			return true
		}
		return false
	}
}

// once lets a fault strike each path only the first time.
func once(f fault) fault {
	var seen sync.Map
	return func(w http.ResponseWriter, r *http.Request) bool {
		_, again := seen.LoadOrStore(r.URL.Path, true)
		return !again && f(w, r)
	}
}

// altered answers with what a handler would, after a change.
func altered(handler http.Handler, change func([]byte) []byte) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		recorded := httptest.NewRecorder()
		handler.ServeHTTP(recorded, r)
		_, _ = w.Write(change(recorded.Body.Bytes())) // the client may have had enough
	}
}

func flipByte(data []byte) []byte {
	data[len(data)/2] ^= 1
	return data
}

// cutAfter answers with the start of what a handler would, and then drops the connection or, with stall, hangs.
func cutAfter(handler http.Handler, limit int, stall bool) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		recorded := httptest.NewRecorder()
		handler.ServeHTTP(recorded, r)
		for name, values := range recorded.Header() {
			w.Header()[name] = values
		}
		w.WriteHeader(recorded.Code)
		if _, _ = w.Write(recorded.Body.Bytes()[:min(limit, recorded.Body.Len())]); recorded.Body.Len() <= limit {
			return
		}
		if w.(http.Flusher).Flush(); stall {
			<-r.Context().Done()
		}
		panic(http.ErrAbortHandler)
	}
}

// certificate writes NAME.crt and NAME.key: a certificate for loopback that is its own authority.
func (m *machine) certificate(name string) (tls.Certificate, *x509.CertPool) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	m.check(err)
	template := &x509.Certificate{
		SerialNumber: big.NewInt(1), NotAfter: time.Now().Add(time.Hour), IsCA: true, BasicConstraintsValid: true,
		IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}, KeyUsage: x509.KeyUsageCertSign | x509.KeyUsageDigitalSignature,
	}
	template.Subject.CommonName = name
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, &key.PublicKey, key)
	m.check(err)
	private, err := x509.MarshalPKCS8PrivateKey(key)
	m.check(err)
	m.write(name+".crt", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate})))
	m.write(name+".key", string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private})))
	pool := x509.NewCertPool()
	pool.AppendCertsFromPEM([]byte(m.read(name + ".crt")))
	return tls.Certificate{Certificate: [][]byte{certificate}, PrivateKey: key}, pool
}
