package engine

import (
	"net/http"

	"github.com/gatehouse-auth/gatehouse/internal/site"
)

func (*Engine) serveOperations(http.ResponseWriter, *http.Request, *site.Visit) bool { return false }
