package transport

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"math/big"
	"slices"

	"github.com/pagemesh/pagemesh"
)

var errForeignKey = errors.New("the other node has none of our cluster keys")

func identity(key pagemesh.Key) ed25519.PrivateKey {
	seed := key.Derive("tls identity")
	return ed25519.NewKeyFromSeed(seed[:])
}

// tlsConfig serves both ends. Each proves that it holds its first key, and
// accepts any of its keys from the other: so keys can rotate node by node.
func tlsConfig(keys []pagemesh.Key) (*tls.Config, error) {
	if len(keys) == 0 {
		return nil, errors.New("there is no cluster key")
	}
	own := identity(keys[0])
	template := &x509.Certificate{SerialNumber: big.NewInt(1)}
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, own.Public(), own)
	if err != nil {
		return nil, fmt.Errorf("make a certificate: %w", err)
	}
	var accepted []ed25519.PublicKey
	for _, key := range keys {
		accepted = append(accepted, identity(key).Public().(ed25519.PublicKey))
	}
	return &tls.Config{
		MinVersion:   tls.VersionTLS13,
		NextProtos:   []string{sessionProtocol, streamCallProtocol},
		Certificates: []tls.Certificate{{Certificate: [][]byte{certificate}, PrivateKey: own}},
		ClientAuth:   tls.RequireAnyClientCert,
		// X25519 alone keeps a handshake to one packet each way.
		CurvePreferences:       []tls.CurveID{tls.X25519},
		SessionTicketsDisabled: true,
		// Names, dates and chains mean nothing here. VerifyConnection checks the key itself.
		InsecureSkipVerify: true,
		VerifyConnection: func(state tls.ConnectionState) error {
			if len(state.PeerCertificates) == 0 {
				return errForeignKey
			}
			theirs := state.PeerCertificates[0].PublicKey
			if !slices.ContainsFunc(accepted, func(k ed25519.PublicKey) bool { return k.Equal(theirs) }) {
				return errForeignKey
			}
			return nil
		},
	}, nil
}
