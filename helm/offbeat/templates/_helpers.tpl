{{- define "offbeat.fullname" -}}
{{- ternary .Release.Name (printf "%s-offbeat" .Release.Name) (contains "offbeat" .Release.Name) | trunc 52 | trimSuffix "-" -}}
{{- end -}}

{{- define "offbeat.selector" -}}
app.kubernetes.io/name: offbeat
app.kubernetes.io/instance: {{ .Release.Name | quote }}
app.kubernetes.io/component: server
{{- end -}}

{{/* Takes the root, a suffix for the name, and further labels. */}}
{{- define "offbeat.metadata" -}}
{{- $root := index . 0 -}}
name: {{ include "offbeat.fullname" $root }}{{ index . 1 }}
namespace: {{ $root.Release.Namespace | quote }}
labels:
  {{- $own := dict "app.kubernetes.io/version" $root.Chart.AppVersion "app.kubernetes.io/managed-by" $root.Release.Service }}
  {{- merge (dict) (index . 2) $own (include "offbeat.selector" $root | fromYaml) | toYaml | nindent 2 }}
{{- end -}}

{{- define "offbeat.image" -}}
image: "{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}"
imagePullPolicy: {{ .Values.image.pullPolicy }}
{{- end -}}

{{- define "offbeat.pod" -}}
automountServiceAccountToken: false
# A Service named offbeat would otherwise add OFFBEAT_* variables of its own.
enableServiceLinks: false
securityContext:
  runAsNonRoot: true
  runAsUser: 10001
  runAsGroup: 10001
  fsGroup: 10001
  seccompProfile:
    type: RuntimeDefault
{{- with .Values.image.pullSecrets }}
imagePullSecrets: {{- toYaml . | nindent 2 }}
{{- end }}
{{- range $key := list "nodeSelector" "tolerations" }}
{{- with index $.Values $key }}
{{ $key }}: {{- toYaml . | nindent 2 }}
{{- end }}
{{- end }}
{{- end -}}

{{- define "offbeat.restricted" -}}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities:
    drop: [ALL]
{{- end -}}

{{- define "offbeat.check" -}}
{{- $authenticated := or .Values.tokens.enabled .Values.tls.clientCASecretName -}}
{{- if not (or .Values.insecure (and .Values.tls.enabled $authenticated)) -}}
{{- fail "without TLS or without authentication, set insecure=true" -}}
{{- end -}}
{{- if and .Values.tls.clientCASecretName (not .Values.tls.enabled) -}}
{{- fail "tls.clientCASecretName needs tls.enabled" -}}
{{- end -}}
{{- if gt (len (compact (values .Values.models))) 1 -}}
{{- fail "give only one of models.configMap, models.volume and models.initContainer" -}}
{{- end -}}
{{- if and .Values.autoscaling.enabled (gt (int .Values.autoscaling.minReplicas) (int .Values.autoscaling.maxReplicas)) -}}
{{- fail "autoscaling.minReplicas is above autoscaling.maxReplicas" -}}
{{- end -}}
{{- end -}}
