// Package download fetches files over HTTP from servers that may stall, fail, or cut a transfer short.
package download

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"os"
	"time"
)

// Connections is how many requests go to one server at a time.
const Connections = 8

// Options says how to reach a server. Certificates and keys are PEM.
type Options struct {
	Proxy                     string // by default that of the environment
	CA, ClientCert, ClientKey []byte
	StallLimit                time.Duration
	Retries                   int
}

// Defaults suit a server about which nothing was declared.
var Defaults = Options{StallLimit: 30 * time.Second, Retries: 4}

// Transport returns a transport on which a silent server is an error.
func (o Options) Transport() (*http.Transport, error) {
	dialer := net.Dialer{Timeout: o.StallLimit}
	t := &http.Transport{
		Proxy: http.ProxyFromEnvironment,
		DialContext: func(ctx context.Context, network, address string) (net.Conn, error) {
			conn, err := dialer.DialContext(ctx, network, address)
			if err != nil {
				return nil, err
			}
			return watchedConn{conn, o.StallLimit}, nil
		},
		TLSClientConfig:       &tls.Config{MinVersion: tls.VersionTLS12},
		ResponseHeaderTimeout: o.StallLimit,
		MaxIdleConnsPerHost:   Connections,
		DisableCompression:    true,
		ReadBufferSize:        64 << 10,
	}
	if o.Proxy != "" {
		proxy, err := url.Parse(o.Proxy)
		if err != nil {
			return nil, errors.New("the proxy's URL is not valid")
		}
		t.Proxy = http.ProxyURL(proxy)
	}
	if o.CA != nil {
		if t.TLSClientConfig.RootCAs = x509.NewCertPool(); !t.TLSClientConfig.RootCAs.AppendCertsFromPEM(o.CA) {
			return nil, errors.New("the CA file holds no certificate in PEM form")
		}
	}
	if o.ClientCert != nil {
		pair, err := tls.X509KeyPair(o.ClientCert, o.ClientKey)
		if err != nil {
			return nil, fmt.Errorf("the client certificate: %w", err)
		}
		t.TLSClientConfig.Certificates = []tls.Certificate{pair}
	}
	return t, nil
}

// watchedConn fails when nothing has arrived for too long, however long the whole transfer takes.
type watchedConn struct {
	net.Conn
	limit time.Duration
}

func (c watchedConn) Read(p []byte) (int, error) {
	_ = c.SetReadDeadline(time.Now().Add(c.limit)) // if the connection is closed, Read says so
	n, err := c.Conn.Read(p)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		err = fmt.Errorf("the server sent nothing for %s", c.limit)
	}
	return n, err
}

// Write restarts the clock for a Read that has been waiting on an idle connection.
func (c watchedConn) Write(p []byte) (int, error) {
	_ = c.SetDeadline(time.Now().Add(c.limit)) // as in Read
	return c.Conn.Write(p)
}

// Redact returns a URL without its password.
func Redact(address string) string {
	if parsed, err := url.Parse(address); err == nil && parsed.User != nil {
		return parsed.Redacted()
	}
	return address
}
