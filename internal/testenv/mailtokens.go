package testenv

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"

	"github.com/emersion/go-smtp"
)

// The only credentials that [MailTokens] accepts.
const (
	MailClientID     = "00001111-aaaa-2222-bbbb-3333cccc4444"
	MailClientSecret = "qW8~d&Y+Ab="
	MailRefreshToken = "1//refresh"
)

// MailTokens imitates the token endpoint of Microsoft Entra or Google, and how their mail
// servers answer AUTH XOAUTH2. It follows their documentation, so a pass proves less than a
// real service's.
type MailTokens struct {
	URL string

	service string
	mu      sync.Mutex
	issued  int
	forMail map[string]bool
}

// StartMailTokens starts the endpoint of "microsoft" or "google", for as long as the test lasts.
func StartMailTokens(t testing.TB, service string) *MailTokens {
	m := &MailTokens{service: service, forMail: map[string]bool{}}
	server := httptest.NewServer(http.HandlerFunc(m.serve))
	t.Cleanup(server.Close)
	m.URL = server.URL
	return m
}

// Issued counts the tokens so far.
func (m *MailTokens) Issued() int {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.issued
}

// Revoke ends all the tokens so far.
func (m *MailTokens) Revoke() {
	m.mu.Lock()
	defer m.mu.Unlock()
	clear(m.forMail)
}

func (m *MailTokens) serve(w http.ResponseWriter, r *http.Request) {
	refusal := googleRefusal
	if m.service == "microsoft" {
		refusal = entraRefusal
	}
	w.Header().Set("Content-Type", "application/json; charset=utf-8")
	if status, code, description := refusal(r.PostFormValue); code != "" {
		w.WriteHeader(status)
		_ = json.NewEncoder(w).Encode(map[string]string{"error": code, "error_description": description})
		return
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.issued++
	token := fmt.Sprintf("access-%d-%s", m.issued, strings.Repeat("x", 1800)) // as long as Entra's
	m.forMail[token] = m.service == "google" || r.PostFormValue("scope") == "https://outlook.office365.com/.default"
	_ = json.NewEncoder(w).Encode(map[string]any{"token_type": "Bearer", "expires_in": 3599, "access_token": token})
}

func entraRefusal(field func(string) string) (status int, code, description string) {
	switch {
	case field("grant_type") != "client_credentials":
		return http.StatusBadRequest, "unsupported_grant_type", "AADSTS70003: The app requested an unsupported grant type."
	case field("client_id") != MailClientID:
		return http.StatusBadRequest, "unauthorized_client", "AADSTS700016: Application was not found in the directory."
	case field("client_secret") != MailClientSecret:
		return http.StatusUnauthorized, "invalid_client", "AADSTS7000215: Invalid client secret provided."
	case !strings.HasSuffix(field("scope"), "/.default"):
		return http.StatusBadRequest, "invalid_scope", "AADSTS1002012: The provided value for scope is not valid."
	}
	return http.StatusOK, "", ""
}

func googleRefusal(field func(string) string) (status int, code, description string) {
	switch {
	case field("grant_type") != "refresh_token":
		return http.StatusBadRequest, "unsupported_grant_type", "Invalid grant_type"
	case field("client_id") != MailClientID || field("client_secret") != MailClientSecret:
		return http.StatusUnauthorized, "invalid_client", "Unauthorized"
	case field("refresh_token") != MailRefreshToken:
		return http.StatusBadRequest, "invalid_grant", "Token has been expired or revoked."
	}
	return http.StatusOK, "", ""
}

// authXOAUTH2 is the server's side of that mechanism.
type authXOAUTH2 struct {
	session    *mailSession
	challenged bool
}

func (a *authXOAUTH2) Next(response []byte) (challenge []byte, done bool, err error) {
	options := a.session.server.options
	switch {
	case a.challenged:
		return nil, true, &smtp.SMTPError{Code: 535, EnhancedCode: smtp.EnhancedCode{5, 7, 8}, Message: "Username and Password not accepted."}
	case len(response) == 0:
		return []byte{}, false, nil
	}
	rest, rightUser := strings.CutPrefix(string(response), "user="+options.Username+"\x01auth=Bearer ")
	token, ended := strings.CutSuffix(rest, "\x01\x01")
	options.Tokens.mu.Lock()
	a.session.loggedIn = rightUser && ended && options.Tokens.forMail[token]
	options.Tokens.mu.Unlock()
	switch {
	case a.session.loggedIn:
		return nil, true, nil
	case options.Tokens.service == "google": // it explains in a challenge, and refuses after an empty answer
		a.challenged = true
		return []byte(`{"status":"401","schemes":"bearer","scope":"https://mail.google.com/"}`), false, nil
	}
	return nil, true, &smtp.SMTPError{Code: 535, EnhancedCode: smtp.EnhancedCode{5, 7, 3}, Message: "Authentication unsuccessful"}
}
