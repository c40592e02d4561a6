{{- /* What an earlier install made is kept, so that an upgrade locks no client out. */}}
{{- $name := include "offbeat.fullname" . }}
{{- if and .Values.tls.enabled (not .Values.tls.secretName) }}
apiVersion: v1
kind: Secret
type: kubernetes.io/tls
metadata: {{- include "offbeat.metadata" (list . "-tls" dict) | nindent 2 }}
data:
  {{- with (lookup "v1" "Secret" .Release.Namespace (print $name "-tls")).data }}
  {{- toYaml . | nindent 2 }}
  {{- else }}
  {{- $host := print $name "." .Release.Namespace }}
  {{- $names := list $name $host (print $host ".svc") (print $host ".svc.cluster.local") "localhost" }}
  {{- $authority := genCA (print $name " authority") 3650 }}
  {{- $certificate := genSignedCert $name (list "127.0.0.1") $names 3650 $authority }}
  ca.crt: {{ b64enc $authority.Cert }}
  tls.crt: {{ b64enc $certificate.Cert }}
  tls.key: {{ b64enc $certificate.Key }}
  {{- end }}
{{- end }}
{{- if and .Values.tokens.enabled (not .Values.tokens.secretName) }}
---
apiVersion: v1
kind: Secret
metadata: {{- include "offbeat.metadata" (list . "-tokens" dict) | nindent 2 }}
data:
  {{- with (lookup "v1" "Secret" .Release.Namespace (print $name "-tokens")).data }}
  {{- toYaml . | nindent 2 }}
  {{- else }}
  {{- $token := randAlphaNum 48 }}
  token: {{ b64enc $token }}
  tokens.toml: {{ printf "format = 1\n\n[[tokens]]\nname = \"default\"\nsha256 = %q\nmodels = [\"*\"]\n" (sha256sum $token) | b64enc }}
  {{- end }}
{{- end }}
