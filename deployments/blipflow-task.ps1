# Has Windows' Task Scheduler keep `blipflow serve` running, as your own account. See docs/schedules.md.
param([Parameter(Mandatory)][string]$Plan, [string]$Cron = "0 2 * * *")
$ErrorActionPreference = "Stop"

$arguments = 'serve "{0}" --cron "{1}"' -f (Resolve-Path -LiteralPath $Plan).ProviderPath, $Cron
$action = New-ScheduledTaskAction -Execute (Get-Command blipflow).Source -Argument $arguments
# A task that has ended is not started again by itself, so it falls due every five minutes, and is skipped if running.
$trigger = New-ScheduledTaskTrigger -Once -At (Get-Date) -RepetitionInterval (New-TimeSpan -Minutes 5)
$settings = New-ScheduledTaskSettingsSet -MultipleInstances IgnoreNew -ExecutionTimeLimit ([TimeSpan]::Zero) `
  -StartWhenAvailable -AllowStartIfOnBatteries -DontStopIfGoingOnBatteries
$login = Get-Credential -UserName "$env:USERDOMAIN\$env:USERNAME" -Message "To run while you are logged out"
Register-ScheduledTask -TaskName blipflow -Action $action -Trigger $trigger -Settings $settings `
  -User $login.UserName -Password $login.GetNetworkCredential().Password
